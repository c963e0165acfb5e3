"""Judge evaluations by one score, as `train.keep_best` and `train.patience` ask."""

from ..common.text import suggestion
from .records import Evaluation


class Goal:
    """A score to raise or to lower, and for how many evaluations in a row it has not gained.

    >>> goal = Goal("min:loss")
    >>> for number, loss in enumerate([3, 1, 2, 1, None]):
    ...     goal.add(Evaluation(round=number, seconds=0, metrics={"loss": loss}))
    >>> goal.without_gain
    3
    """

    def __init__(self, setting: str) -> None:
        direction, _, name = setting.partition(":")
        self.name, self._sign = name.strip(), 1 if direction.strip().lower() == "max" else -1
        self.without_gain = 0
        self.leader: Evaluation | None = None

    def why_unknown(self, evaluation: Evaluation) -> str:
        """Empty if the evaluation has this score."""
        if self.name in evaluation.metrics:
            return ""
        hint = suggestion(self.name, evaluation.metrics)
        return f'train.keep_best names "{self.name}", and the task gives no such score. {hint}'

    def beats(self, new: Evaluation, old: Evaluation | None) -> bool:
        ours, theirs = new.metrics.get(self.name), old.metrics.get(self.name) if old else None
        if new.unscored:  # it may lack the hardest shard
            return False
        return ours is not None and (theirs is None or self._sign * ours > self._sign * theirs)

    def add(self, evaluation: Evaluation) -> None:
        if self.beats(evaluation, self.leader):
            self.leader, self.without_gain = evaluation, 0
        elif not evaluation.unscored:
            self.without_gain += 1
