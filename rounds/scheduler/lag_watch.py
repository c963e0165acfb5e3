"""What lag is expected to cost, and a watch on the training loss in case it costs more."""

import logging
import math
from statistics import fmean, stdev

log = logging.getLogger(__name__)

SGD_COST, ADAPTIVE_COST = 0.005, 0.03
EARLY_ROUNDS = 200
WINDOW = 20  # steps whose losses are averaged
STANDARD_ERRORS, MIN_RISE = 4, 0.1  # a mean must exceed the best one by both of these, the second as a part
RETRY_AFTER = 300  # steps without a rise, before one more round of lag is allowed


def lag_cost(number: int, *, plain_sgd: bool) -> float:
    """The part more rounds that are needed, for each squared round of lag, in round `number`.

    Optimizers like Adam suffer most at the start, while their steps are large beside the parameters. There a
    lag of one now and then throws a small GPT onto a plateau that it takes hundreds of rounds to leave.
    """
    return SGD_COST if plain_sgd else ADAPTIVE_COST * max(EARLY_ROUNDS / number, 1) ** 2


class LagWatch:
    """A limit on the lag, which is halved whenever the loss climbs while the gradients are behind."""

    def __init__(self) -> None:
        self.limit = math.inf
        self._losses: list[float] = []
        self._lags: list[float] = []
        self._best, self._calm_steps = math.inf, 0

    def add(self, loss: float, lag: float) -> bool:
        """Take one step's loss and mean lag. Returns whether the limit changed."""
        self._losses.append(max(min(loss, 1e100), -1e100))  # or the sums could overflow
        self._lags.append(lag)
        if len(self._losses) < WINDOW:
            return False
        mean, mean_lag, before = fmean(self._losses), fmean(self._lags), self.limit
        changes = [b - a for a, b in zip(self._losses, self._losses[1:], strict=False)]  # free of any trend
        margin = max(STANDARD_ERRORS * stdev(changes) / math.sqrt(WINDOW), MIN_RISE * abs(self._best))
        self._losses, self._lags, self._calm_steps = [], [], self._calm_steps + WINDOW
        if mean_lag >= 0.5 and mean > self._best + margin:
            self.limit = int(min(mean_lag + 0.5, self.limit) / 2)
            log.warning(
                "the loss rose from %.4g to %.4g at a lag of %.1f, so the lag is now at most %d",
                *(self._best, mean, mean_lag, self.limit),
            )
            self._best, self._calm_steps = mean, 0
        elif self._calm_steps >= RETRY_AFTER:
            self.limit, self._calm_steps = self.limit + 1, 0
        self._best = min(self._best, mean)
        return self.limit != before
