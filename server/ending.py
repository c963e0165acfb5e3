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
from .run_folder import RunFolder
from .service import Service


async def end_run(
    master: Master,
    service: Service,
    evaluator: Evaluator,
    show: Callable[[Summary, str], None],
    failure: RunError | None,
) -> None:
    """The model is saved first, so that a fault in the task's `evaluate` cannot lose it."""
    dismissing = asyncio.create_task(service.dismiss(str(failure or "")))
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
                    summary.metrics = await run(_score, master, folder, model)
        except InputError as error:
            service.saved(
                summary.rounds, folder.path, f"its model is saved in {folder.path.absolute()}, but {error}"
            )
            raise
        finally:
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


def _score(master: Master, folder: RunFolder, model: nn.Module) -> dict[str, float | None]:
    own, totals = master.trainer.model, master.totals
    tensors = copies(own.changing_tensors()) if folder.scores.goal else {}  # `evaluate` may write to them
    last = Evaluation(round=totals.rounds, seconds=totals.seconds, metrics=evaluate(own.setup.task, model))
    master.metrics.evaluated(last.round, last.metrics)
    folder.add_evaluation(last, lambda: PartialModel(tensors, own.frozen_ids()))
    return last.metrics
