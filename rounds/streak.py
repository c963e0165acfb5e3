"""Notice when rounds in a row make no step: warn, lengthen the deadline, and in the end stop the run."""

import logging
from collections import Counter

from ..common.errors import ModelLost, RunError
from ..common.text import duration
from ..training.config import ClusterConfig
from .round import Outcome, Round

log = logging.getLogger(__name__)

UNLIKELY = 1e-3  # a streak less likely than this under the plan is no accident


class EmptyStreak:
    """The latest rounds in a row that made no step, and why they did not."""

    def __init__(self, cluster: ClusterConfig) -> None:
        self.cluster = cluster
        self.length = 0
        self._chance = 1.0
        self._next_warning = 0
        self._outcomes: Counter[Outcome] = Counter()
        self._errors: dict[Outcome, str] = {}
        self._deadline = 0.0

    def add(self, closed: Round, *, stepped: bool) -> bool:
        """Returns whether the deadline should double. Raises RunError when the streak is too long."""
        if stepped:
            self.length, self._chance, self._next_warning = 0, 1.0, 0
            self._outcomes.clear()
            return False
        self.length += 1
        self._outcomes.update(closed.outcomes.values())
        self._errors.update({outcome: f'"{name}": {why}' for name, (outcome, why) in closed.failures.items()})
        for assignment in closed.plan.assignments.values():
            self._chance *= assignment.p
        unlikely = self._chance < UNLIKELY or self.length >= 5
        if late := Outcome.LATE in closed.outcomes.values():
            self._deadline = closed.plan.deadline
        double = (
            self.cluster.deadline == "auto"
            and self._deadline < self.cluster.max_deadline
            and late
            and unlikely
        )
        if self.length >= self.cluster.max_empty_rounds and not double:
            raise self.error()
        if self.length >= max(self._next_warning, 3 if self._chance < UNLIKELY else 20):
            self._next_warning = 2 * self.length
            remedy = "The deadline doubles each round." if double else self.cause()
            log.warning(
                "no usable gradient in %d rounds in a row. %s", self.length, remedy[0].upper() + remedy[1:]
            )
        return double

    def check_end(self, steps: int) -> None:
        """After the last round: raise RunError if the run made no step, or ended with its workers failing."""
        if self.failing or (self.length and not steps):
            raise self.error()
        if not steps:
            raise RunError("no round has had a usable gradient. Raise train.rounds to try again.")

    @property
    def failing(self) -> bool:
        """Whether the workers are failing outright, as opposed to being late."""
        return self.length >= 5 and not self._outcomes[Outcome.LATE]

    @property
    def non_finite(self) -> bool:
        return bool(self._outcomes[Outcome.NON_FINITE])

    def error(self) -> RunError:
        blown_up = self._outcomes.most_common(1)[0][0] in (Outcome.NON_FINITE, Outcome.ON_TIME)
        kind = ModelLost if blown_up else RunError
        return kind(f"no usable gradient in {self.length} rounds in a row: {self.cause()}")

    def cause(self) -> str:
        outcome = self._outcomes.most_common(1)[0][0]
        if outcome is Outcome.LATE:
            key = "max_deadline" if self.cluster.deadline == "auto" else "deadline"
            return f"the workers miss the deadline of {duration(self._deadline)}. Raise cluster.{key}."
        if outcome is Outcome.ON_TIME:
            return "the sum of the uploads is non-finite (lower train.lr), or the task's mean_over() is 0."
        if outcome is Outcome.NON_FINITE:
            return f"the uploads are non-finite ({self._errors[outcome]}). Check the data, or lower train.lr."
        if outcome is Outcome.SET_ASIDE:
            return (
                f"the uploads are set aside ({self._errors[outcome]}). Replace that worker, or if its "
                "uploads are right, raise cluster.outlier_factor."
            )
        return f"the workers fail ({self._errors[outcome]})."
