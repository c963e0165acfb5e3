"""A run's evaluations on disk, and the model that scored best. Both outlast a restart."""

import logging
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path

from safetensors import SafetensorError

from ..common.errors import describe
from ..common.files import numbered, replacing
from ..rounds.goal import Goal
from ..rounds.records import Evaluation
from ..training.config import TrainConfig
from .partial_model import PartialModel, evaluation_in, frozen_ids_in
from .round_log import RoundLog
from .stored_model import BEST

log = logging.getLogger(__name__)

UNREADABLE = (OSError, ValueError, KeyError, SafetensorError)


class Scores:
    """`evaluations.jsonl` and `best.safetensors`.

    A best model of a round after the checkpoint stays, although that round runs again: its score is true.
    """

    def __init__(
        self, run: Path, train: TrainConfig, rounds_done: int, frozen_ids: Mapping[str, str]
    ) -> None:
        self.goal, self._patience = Goal(train.keep_best) if train.keep_best else None, train.patience
        self._log, self._best_path = RoundLog(run / "evaluations.jsonl", rounds_done or -1), run / BEST
        self.last: Evaluation | None = None
        for line in self._log.path.read_bytes().splitlines():
            with suppress(ValueError):
                self._count(Evaluation.model_validate_json(line))
        if not rounds_done:
            self._set_aside_if_on_another_base(frozen_ids)
        self.best = self._stored_best()
        goal = self.goal
        if goal and (not self.best or (goal.leader and goal.beats(goal.leader, self.best))):
            if goal.leader:  # train.keep_best is new, or names another score than it did
                log.warning("round %d scored best so far, but its model was not kept", goal.leader.round)
            goal.leader, goal.without_gain = self.best, 0

    def _set_aside_if_on_another_base(self, frozen_ids: Mapping[str, str]) -> None:
        """For the best model of an attempt that reached no checkpoint."""
        with suppress(*UNREADABLE):
            if not frozen_ids_in(self._best_path).items() <= frozen_ids.items():
                names = (self._best_path.with_stem(stem) for stem in numbered("best-earlier"))
                aside = self._best_path.rename(next(name for name in names if not name.exists()))
                log.warning("the frozen weights have changed, so the best model so far is now %s", aside)

    def _stored_best(self) -> Evaluation | None:
        if not (self.goal and self._best_path.exists()):
            return None
        try:
            best = evaluation_in(self._best_path)
        except UNREADABLE as error:
            log.error("%s is DAMAGED (%s). The next best model replaces it", self._best_path, describe(error))
            return None
        return best if self.goal.beats(best, None) else None

    @property
    def newest(self) -> int | None:
        """The round of the newest evaluation."""
        return self.last.round if self.last else None

    @property
    def out_of_patience(self) -> bool:
        return bool(self.goal and self._patience and self.goal.without_gain >= self._patience)

    def add(self, evaluation: Evaluation, model: Callable[[], PartialModel]) -> None:
        """The model goes first, so that a kill leaves no score in the log that is better than the best."""
        if self.goal and self.goal.beats(evaluation, self.best):
            try:
                with replacing(self._best_path) as partial:
                    model().write(partial, evaluation)
                self.best = evaluation
            except (OSError, SafetensorError) as error:
                log.error(
                    "cannot keep the model of round %d as the best: %s", evaluation.round, describe(error)
                )
        if self.newest is None or self.newest < evaluation.round:
            self._log.append(evaluation)
            self._count(evaluation)

    def _count(self, evaluation: Evaluation) -> None:
        self.last = evaluation
        if self.goal:
            self.goal.add(evaluation)
