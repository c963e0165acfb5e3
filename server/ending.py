"""End a run whose rounds are over: dismiss the workers, save the model, score it, and write the summary."""

import asyncio
from collections.abc import Callable

from torch import nn

from ..common.errors import InputError, ModelLost, RunError
from ..common.program import exit_on_signal
from ..rounds.records import Evaluation, Summary
from ..training.evaluation import evaluate
from ..training.trial_batches import copies
from .evaluator import Evaluator
from .master import Master
from .partial_model import PartialModel
from .service import Service


async def end_run(
    master: Master,
    service: Service,
    evaluator: Evaluator,
    show: Callable[[Summary, str], None],
    failure: RunError | None,
) -> None:
    """The model is saved first, so that a fault in the task's `evaluate` cannot lose it."""
    scored = asyncio.Event()
    dismissing = asyncio.create_task(_dismiss(service, failure, scored if evaluator.holders else None))
    trainer, folder, run = master.trainer, evaluator.folder, master.thread.run
    summary = Summary(
        **dict(master.totals),
        parameters=trainer.layout.size,
        metrics={},
        error=str(failure) if failure else None,
        ended_by=master.ended_by,
    )
    suffix = folder.suffix_for(summary)
    try:
        try:
            if trainer.rounds_done and not isinstance(failure, ModelLost):
                model = await run(trainer.model.end_training)
                await run(folder.save_model, model, suffix)
                if not failure:
                    await evaluator.finish()
                    await evaluator.close()  # its memory is needed here
                    last = await _score(master, evaluator, model)
                    summary.metrics, summary.shard_metrics = last.metrics, last.shard_metrics
                    summary.unscored = last.unscored
        except InputError as error:
            service.saved(
                summary.rounds, folder.path, f"its model is saved in {folder.path.absolute()}, but {error}"
            )
            raise
        finally:
            scored.set()
            summary.best = folder.scores.best
            await run(folder.save_summary, summary, suffix)
        service.saved(summary.rounds, folder.path, summary.error or "")
        if not failure:
            exit_on_signal(0)  # all is saved, though the farewells may take some seconds more
            master.metrics.finished()
            show(summary, str(folder.path))
    finally:
        await dismissing
    if failure:
        raise failure


async def _dismiss(service: Service, failure: RunError | None, after: asyncio.Event | None) -> None:
    if after:
        await after.wait()
    await service.dismiss(str(failure or ""))


async def _score(master: Master, evaluator: Evaluator, model: nn.Module) -> Evaluation:
    own, totals, folder, run = master.trainer.model, master.totals, evaluator.folder, master.thread.run
    last = Evaluation(round=totals.rounds, seconds=totals.seconds, metrics={})
    # Copied, since `evaluate` may write to them.
    tensors = await run(copies, own.changing_tensors()) if folder.scores.goal or evaluator.holders else {}
    if not evaluator.holders:
        last.metrics = await run(evaluate, own.setup.task, model)
    elif folder.scores.last and folder.scores.last.round == last.round:  # the holders may have gone since
        last = folder.scores.last
    else:
        if not master.loop.plan:  # a resume that had only this left to do
            await master.wait_for_workers()
        try:
            last = await evaluator.holders.score(tensors, last.round, last.seconds)
        except RunError as error:
            raise InputError(f"the last evaluation failed: {error} Resume the run to try again.") from None
    master.metrics.evaluated(last.round, last.metrics)
    await run(folder.add_evaluation, last, lambda: PartialModel(tensors, own.frozen_ids()))
    return last
