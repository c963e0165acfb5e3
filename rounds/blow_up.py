"""Notice a step that has ruined the model although every number is still finite."""

from collections import deque
from collections.abc import Iterable, Sequence
from itertools import islice

from ..common.errors import ModelLost
from .round import Step

NEWEST, EARLIER, LEAST_EARLIER = 5, 20, 10  # steps: the newest are compared with those before them
FIRST_STEP = 20  # before it, weights that began near 0 may grow at any rate
NORM_LEAP, LOSS_LEAP = 3.0, 10.0


class BlowUpWatch:
    """A watch on the parameters' norm and the loss. Training may make either leap, but not both."""

    def __init__(self) -> None:
        self.in_doubt = False  # the norm has leapt, and the next losses will tell. This is no model to save
        self._steps: deque[tuple[float, float]] = deque(maxlen=EARLIER + NEWEST)

    def add(self, number: int, steps: int, step: Step) -> None:
        """After round `number`, by which the run has made so many steps. Raises ModelLost."""
        if step.loss is None:
            return
        self._steps.append((step.norm, step.loss))
        if steps < FIRST_STEP or len(self._steps) < LEAST_EARLIER + NEWEST:
            return
        norms, losses = zip(*islice(self._steps, len(self._steps) - NEWEST), strict=True)
        norm, loss = max(norms), max(map(abs, losses))
        # A loss is taken before its step, so it speaks of the norm that was in doubt already.
        if self.in_doubt and step.loss > LOSS_LEAP * loss > 0:
            raise ModelLost(
                f"the model blew up just before round {number}: its parameters' norm leapt from {norm:.3g} "
                f"to {self._steps[-2][0]:.3g}, and the loss from {loss:.3g} to {step.loss:.3g}. "
                "Lower train.lr, or set train.clip."
            )
        self.in_doubt = step.norm > NORM_LEAP * norm > 0

    def state(self) -> list[list[float]]:
        """For a checkpoint, since a fault that has struck once is most likely to strike again after it."""
        return [list(step) for step in self._steps]

    def restore(self, state: Iterable[Sequence[float]]) -> None:
        self._steps.extend((norm, loss) for norm, loss in state)
