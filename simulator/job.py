"""One simulated run from start to end, with its loss measured on the way and its files written."""

import functools
import itertools
import json
import math
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from typing import TextIO

import numpy as np
import torch

from ..common.errors import InputError, RunError
from ..common.files import replacing
from ..rounds.results import Curve
from ..tasks import Task
from ..tasks.loading import load_task, users_code
from ..training.batch_loss import collate
from ..training.completion import load_masters_task
from ..training.config import Config
from ..training.evaluation import evaluate
from ..training.seeds import SeedUse, derive, seed_globals
from ..training.site_scores import Scores, holders_evaluate
from ..training.trial_batches import put_back
from ..training.weights_file import save_weights
from .drawn import DrawnRun
from .fleet import Fleet
from .fleet_run import FleetRun
from .shard_results import RunWithShards
from .sites import DataPart, Roots
from .stragglers import Stragglers
from .virtual import VirtualRun

CURVE_POINTS = 20  # on a curve, after the start
CURVE_PART = 8  # a curve is measured on this part of the sample
FULL_BATCH = 256  # for measuring, where the run has no batch size


@dataclass(frozen=True)
class Job:
    """All that decides one simulated run, and which of its files to keep."""

    config: Config
    stragglers: Stragglers | Fleet
    ideal: bool
    loss_samples: int
    device: str
    stem: Path  # of its files, without a suffix
    keep_rounds: bool
    keep_model: bool
    roots: Roots = field(default_factory=dict)

    @property
    def files(self) -> list[Path]:
        kept = {".json": True, ".jsonl": self.keep_rounds, ".safetensors": self.keep_model}
        return [self.stem.with_suffix(suffix) for suffix in kept if kept[suffix]]


@functools.lru_cache(maxsize=1)
def _task(name: str, options: str) -> Task:
    return load_task(name, json.loads(options))


def _loss(run: VirtualRun, count: int) -> float:
    """The training objective at the master's parameters, on the same samples in every run."""
    parts, tensors, loss = run.data_parts(), run.trainer.model.result(), 0.0
    samples = sum(len(part.indices) for part in parts)
    for part in parts:
        put_back(part.computer.setup, tensors)  # a worker's model is loaded afresh before each gradient
        wanted = -(-count * len(part.indices) // samples)
        loss += len(part.indices) / samples * _part_loss(part, wanted, run.config)
    return loss


@torch.no_grad()
def _part_loss(part: DataPart, count: int, config: Config) -> float:
    computer, train = part.computer, config.train
    setup, size = computer.setup, FULL_BATCH if train.batch_size == "full" else train.batch_size
    seed_globals(seed := derive(0, SeedUse.LOSS_SAMPLE))
    order = part.indices.start + np.random.default_rng(seed).permutation(len(part.indices))
    chosen, total = order[: max(count, setup.layout.min_batch)], 0.0
    for indices in np.array_split(chosen, max(1, len(chosen) // size)):
        batch = collate(setup, computer.loader.read(indices, seed))
        total += float(setup.task.loss(setup.model, batch)) * len(indices)
    return total / len(chosen)


def _finite_loss(run: VirtualRun, count: int) -> float:
    try:
        with users_code("the task's loss()"):
            loss = _loss(run, count)
    except InputError as error:
        if not run.loop.totals.steps:
            raise
        run.faults.append(str(error))
        raise RunError(f"after round {run.trainer.rounds_done}, {error}") from None  # it may have diverged
    if not math.isfinite(loss):
        raise RunError(f"the loss is {loss} after round {run.trainer.rounds_done}.")
    return loss


def _train(
    job: Job, run: VirtualRun, curve: Curve, log: TextIO | None, advance: Callable[[int], None]
) -> None:
    rounds = job.config.train.rounds
    marks = set(np.linspace(0, rounds, CURVE_POINTS + 1).round().astype(int).tolist())
    for record in itertools.chain([None], run.rounds()):
        number = record.round if record else 0
        if record and log:
            log.write(record.model_dump_json() + "\n")
        advance(number)
        if number in marks:
            curve.loss.append(_finite_loss(run, -(-job.loss_samples // CURVE_PART)))
            curve.round.append(number)
            curve.seconds.append(run.loop.totals.seconds)
            curve.bits.append(run.bits_sent)


def _new_run(job: Job, task: Task) -> VirtualRun:
    seed, deadline = derive(job.config.train.seed, SeedUse.STRAGGLERS), job.config.cluster.deadline
    if isinstance(job.stragglers, Fleet):
        return FleetRun(task, job.config, job.stragglers, seed, job.device, job.roots)
    given_p = None if deadline == "auto" else job.stragglers.given_p(seed, deadline)
    if job.ideal:
        given_p = dict.fromkeys(next(job.stragglers.draws(seed, punctual=True)).latencies, 0.0)
    return DrawnRun(task, job.config, job.stragglers.draws(seed, punctual=job.ideal), given_p, job.device)


def _scores(run: VirtualRun, task: Task, model: torch.nn.Module) -> tuple[Scores, dict[str, Scores]]:
    """Overall and by shard."""
    if run.sites and holders_evaluate(task, run.config):
        return run.sites.score(model)
    return evaluate(task, model), {}


def run_job(job: Job, advance: Callable[[int], None] = lambda number: None) -> RunWithShards:
    """A run that diverges is a result like any other. The `.json` file comes last, and marks it as done."""
    name, options = job.config.task.name, json.dumps(job.config.task.options)
    task = load_masters_task(job.config) if job.config.local else _task(name, options)
    run, curve = _new_run(job, task), Curve()
    final_loss, error = None, None
    with ExitStack() as stack:
        log = None
        if job.keep_rounds:
            partial = stack.enter_context(replacing(job.stem.with_suffix(".jsonl")))
            log = stack.enter_context(partial.open("w", encoding="utf-8"))
        try:
            _train(job, run, curve, log, advance)
            final_loss = _finite_loss(run, job.loss_samples)
        except RunError as failure:
            error = str(failure)
    model = run.trainer.export()
    if job.keep_model:
        with replacing(job.stem.with_suffix(".safetensors")) as partial:
            save_weights(model, partial)
    metrics, shard_metrics = ({}, {}) if error else _scores(run, task, model.to(job.device))
    result = RunWithShards(
        final_loss=final_loss,
        error=error,
        faults=len(run.faults),
        first_fault=run.faults[0] if run.faults else None,
        seconds=run.loop.totals.seconds,
        bits_sent=run.bits_sent,
        bits_received=run.bits_received,
        metrics=metrics,
        curve=curve,
        parameters=run.trainer.layout.size,
        shards=run.loop.totals.shards,
        shard_metrics=shard_metrics,
    )
    with replacing(job.stem.with_suffix(".json")) as partial:
        partial.write_text(result.model_dump_json(), encoding="utf-8")
    return result
