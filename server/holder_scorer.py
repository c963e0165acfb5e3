"""Have the shards' holders score a model, where the master has no validation data."""

import logging
from collections.abc import Mapping

import torch
from pydantic import TypeAdapter, ValidationError

from ..common.errors import RunError
from ..common.threads import wait_for
from ..rounds.records import Evaluation
from ..training.site_scores import Scores, overall
from ..training.update import Update
from .master import Master
from .roster import ConnectedWorker, ScoreRequest

log = logging.getLogger(__name__)

ABSENT_SECONDS = 20.0  # for which an evaluation waits for a holder that is not here
LONGEST_ERROR = 500
BY_SHARD = TypeAdapter(dict[str, Scores])


class HolderScorer:
    """A sender of the exact model to one holder of each shard, and a reader of their scores."""

    def __init__(self, master: Master) -> None:
        self.master = master

    def _packed(self, tensors: Mapping[str, torch.Tensor]) -> Update:
        layout = self.master.trainer.layout
        flat = torch.cat([tensors[name].detach().float().flatten() for name in layout.trainable])
        buffers, frozen = (
            kind.pack({name: tensors[name] for name in kind.names if name in tensors})
            for kind in (layout.buffer_list, layout.frozen_list)
        )
        return Update(0, True, flat.numpy().data.cast("B"), buffers, frozen)

    async def score(self, tensors: Mapping[str, torch.Tensor], number: int, seconds: float) -> Evaluation:
        """For the model of this round and time. Raises RunError if no shard can be scored."""
        master = self.master
        model = await master.thread.run(self._packed, tensors)
        scores: dict[str, Scores] = {}
        counts: dict[str, int] = {}
        asked: dict[ConnectedWorker, ScoreRequest] = {}
        failed: dict[ConnectedWorker, str] = {}
        last_busy = master.clock.now()
        while True:
            master.roster.changed.clear()
            for worker, request in list(asked.items()):
                held = [worker.shards[place] for place in request.places]
                try:
                    if (found := self._answer(worker, request)) is None:
                        continue
                    scores |= {shard.name: found[shard.name] for shard in held}
                    counts |= {shard.name: shard.validation_samples or shard.samples for shard in held}
                except (RunError, ValidationError, KeyError) as error:
                    why = str(error) if isinstance(error, RunError) else "its scores are unreadable."
                    failed[worker] = f'worker "{worker.name}": {why}'
                    log.warning("could not evaluate on %s", failed[worker])
                worker.to_score = None
                del asked[worker]
            unscored = master.totals.shards.keys() - scores.keys()
            self._ask(unscored, model, asked, failed)
            unscored -= {shard.name for worker in failed if self._is_here(worker) for shard in worker.shards}
            last_busy = master.clock.now() if asked else last_busy
            if not asked and (not unscored or self._waits_in_vain(last_busy, scored=bool(scores))):
                break
            await wait_for(master.roster.changed, 1.0)
        if not scores:
            raise RunError(next(iter(failed.values()), "no holder of a shard is here to evaluate."))
        if left_out := sorted(master.totals.shards.keys() - scores.keys()):
            log.warning(
                "the overall scores leave out %d of the shards: %s", len(left_out), ", ".join(left_out[:5])
            )
        by_shard = {name: scores[name] for name in master.totals.shards if scores.get(name)}
        metrics = overall(by_shard, counts)
        return Evaluation(
            round=number, seconds=seconds, metrics=metrics, shard_metrics=by_shard, unscored=left_out
        )

    def _waits_in_vain(self, since: float, *, scored: bool) -> bool:
        going_on = scored and self.master.config.cluster.missing_shard == "continue"
        return going_on or self.master.clock.now() - since >= ABSENT_SECONDS

    def _is_here(self, worker: ConnectedWorker) -> bool:
        return self.master.roster.workers.get(worker.name) is worker

    def _ask(
        self,
        unscored: set[str],
        model: Update,
        asked: dict[ConnectedWorker, ScoreRequest],
        failed: Mapping[ConnectedWorker, str],
    ) -> None:
        wanted = unscored - {worker.shards[i].name for worker, each in asked.items() for i in each.places}
        holders = self.master.presence().holders
        for name in sorted({name for shard in wanted for name in holders.get(shard, ())}):
            worker = self.master.roster.workers[name]
            places = [i for i, shard in enumerate(worker.shards) if shard.name in wanted]
            if places and worker not in asked and worker not in failed:
                worker.to_score = asked[worker] = ScoreRequest(model, places, self.master.clock.now())
                worker.wake.set()
                wanted -= {shard.name for shard in worker.shards}

    def _answer(self, worker: ConnectedWorker, request: ScoreRequest) -> dict[str, Scores] | None:
        """None while it may still come."""
        if request.report is not None:
            if request.report.error:
                raise RunError(request.report.error[:LONGEST_ERROR])
            return BY_SHARD.validate_json(request.report.content)
        if not self._is_here(worker):
            raise RunError("it has left.")
        if self.master.clock.now() - request.began > self.master.config.cluster.join_timeout:
            worker.dismissed.set()  # or its late scores would be taken for those of the next model
            raise RunError("it has not answered within cluster.join_timeout.")
        return None
