"""The part of a worker that holds torch: messages in, arithmetic, messages out. Nothing here is async."""

import gc
import json
import logging
import time
from collections.abc import Callable
from dataclasses import fields, replace
from functools import partial

import numpy as np
import torch
from pydantic import ValidationError

from ..codec import NonFiniteError
from ..common.errors import InputError, RunError, Shareable, Unsupported, is_out_of_memory
from ..common.text import printable
from ..proto import gradcode_pb2 as pb
from ..tasks.internal import findings_of
from ..tasks.loading import explain, find_task, is_built_in, load_task
from ..training.config import Config
from ..training.description import Description
from ..training.gradient import Gradient, GradientComputer
from ..training.replica import OutOfStep
from ..training.seeds import SeedUse, derive
from ..training.setup import Setup, check_device, set_threads
from ..training.shards import ShardRoot, name_roots
from ..training.site_data import SiteSetup, set_up_site
from ..training.site_scores import score_shards
from ..training.survey import SiteTrial, survey_site
from ..training.trial import set_up_worker
from ..training.update import Update
from ..training.work import Work
from ..transport.chunks import Bytes
from .frozen_fetch import FrozenFetch
from .piece_cache import PieceCache
from .privacy import IN_ITS_LOG, for_master
from .settings import Settings

log = logging.getLogger(__name__)

Answer = tuple[pb.Upload.Header, tuple[Bytes, ...]]


def prepare(settings: Settings) -> None:
    """Check what can be checked without a master."""
    set_threads(settings.threads)
    if settings.task:
        find_task(settings.task)
    check_device(settings.device)
    gc.freeze()  # or a full collection would walk all of torch, and make this worker late


def _read_config(settings: Settings, config_json: str) -> Config:
    try:
        config = Config.model_validate_json(config_json)
    except ValidationError as error:
        key = ".".join(map(str, error.errors()[0]["loc"][:2]))
        raise Shareable(f"this gradcode does not know the master's setting {key}. Upgrade it.") from None
    if not settings.task and not is_built_in(config.task.name):
        raise Shareable(
            f'the master trains the task "{config.task.name}", and a worker never imports what the '
            f"master names. If you have that code and trust it, add: --task {config.task.name}"
        )
    return config


def _shard_roots(settings: Settings) -> list[ShardRoot]:
    return name_roots(settings.data_roots, settings.lasting_name or settings.name, settings.cache_dir)


def survey(settings: Settings, config_json: str) -> str:
    """What this worker holds, for a master that has no task yet."""
    config = _read_config(settings, config_json)
    return survey_site(config, _shard_roots(settings), settings.task).model_dump_json()


def _set_up_shared(settings: Settings, config: Config) -> tuple[Setup, Description]:
    options = config.task.options
    if roots := settings.data_roots:
        options["root"] = str(roots[-1])
        if roots[1:]:
            log.warning('cluster.data is not "local", so only the last --data-root is used: %s', roots[-1])
    task = load_task(settings.task or config.task.name, options)
    return set_up_worker(task, config, settings.device, probe=True)


class Engine:
    """The task built for one config, with the arithmetic that answers the master's messages."""

    def __init__(
        self, settings: Settings, config_json: str, computer_class: type[GradientComputer] = GradientComputer
    ) -> None:
        self.settings, self.config_json = settings, config_json
        self.config = config = _read_config(settings, config_json)
        self.site: SiteSetup | None = None
        if config.local:
            roots = _shard_roots(settings)
            self.site = set_up_site(config, roots, settings.task, settings.device)
            setup, description = self.site.setup, self.site.description
            for root, opened in zip(roots, self.site.shards, strict=True):
                log.info(
                    "%s is the shard %s, of %s samples", root.path, root.name, f"{opened.shard.samples:,}"
                )
                findings_of(opened.task).log()
        else:
            setup, description = _set_up_shared(settings, config)
        self.description = description.model_dump_json()
        self.computer = computer_class(
            setup,
            config,
            settings.micro_batch,
            loader_threads=settings.loader_threads,
            bfloat16=settings.bfloat16,
        )
        self.computer.warm()
        self.frozen = FrozenFetch(self.computer, PieceCache(settings.cache_dir))
        self._last_error, self._steps = "", config.train.local_steps
        whole = setup.samples if config.train.batch_size == "full" else config.train.batch_size
        self._seconds_a_sample = settings.batch_seconds / whole

    def warm_optimizers(self) -> None:
        """A process's first optimizer imports for seconds, which the first overlapped round must not pay."""
        torch.optim.SGD([torch.zeros(1, requires_grad=True)]).step()
        gc.freeze()

    def apply(self, header: pb.Update.Header, parts: list[memoryview]) -> bool:
        """Apply an update, and return whether the replica now equals the master's."""
        values, buffers, frozen = parts
        update = Update(header.version, header.snapshot, values, buffers, frozen, header.checksum)
        update = replace(update, step_energy=header.step_energy, settled=header.settled)
        try:
            if header.snapshot:
                self.frozen.check_whole(frozen)
            self.computer.replica.apply(update)
        except OutOfStep as error:
            log.warning("%s; asking for a snapshot", error)
            return False
        return True

    def trial(self) -> str:
        assert self.site
        return SiteTrial.of(self.site).model_dump_json()

    def score(self, header: pb.Update.Header, parts: list[memoryview]) -> str:
        """Evaluate a model that the master has sent, on some of this worker's shards."""
        assert self.site
        values, buffers, frozen = parts
        model, shards = (
            Update(0, True, values, buffers, frozen),
            [self.site.shards[i] for i in header.score_on],
        )
        return json.dumps(score_shards(self.computer, self.config, model, shards))

    def delay(self, assignment: pb.Assignment) -> float:
        """The seconds to wait for --delay: one draw for each local step of the round."""
        (shift, mean), steps = self.settings.delay, self._steps
        seed = derive(assignment.seed, SeedUse.DELAY)
        return steps * shift + (np.random.default_rng(seed).gamma(steps, mean) if mean else 0.0)

    def compute(self, assignment: pb.Assignment, stale: Callable[[], bool]) -> Answer | pb.GaveUp:
        return self.take_gradient(assignment, stale)()

    def take_gradient(
        self, assignment: pb.Assignment, stale: Callable[[], bool]
    ) -> Callable[[], Answer | pb.GaveUp]:
        """Returns the rest of the work, which is the encoding."""
        began = time.monotonic()
        try:
            work = Work(**{field.name: getattr(assignment, field.name) for field in fields(Work)})
            work = replace(work, partitions=tuple(work.partitions), weights=tuple(work.weights))
            gradient = self.computer.take_gradient(work, stale)
            if self._seconds_a_sample:
                time.sleep(self._seconds_a_sample * work.batch * self._steps)
        except Exception as error:
            failure = self._failure(assignment, error)
            return lambda: failure
        if gradient is None:
            return lambda: pb.GaveUp(round=assignment.round, serial=assignment.serial)
        return partial(self._encode, assignment, gradient, time.monotonic() - began)

    def _encode(
        self, assignment: pb.Assignment, gradient: Gradient, compute_seconds: float
    ) -> Answer | pb.GaveUp:
        began = time.monotonic()
        try:
            upload = self.computer.encode(gradient)
        except Exception as error:
            return self._failure(assignment, error)
        parts = (upload.payload, upload.buffers, *([upload.zeros] if upload.zeros else []))
        header = pb.Upload.Header(
            sizes=map(len, parts),
            used=upload.used,
            loss=upload.loss,
            energy=upload.energy,
            compute_seconds=compute_seconds,
            encode_seconds=time.monotonic() - began,
            version=upload.version,
            count=upload.count,
            cannot_overlap="" if self.site else printable(self.computer.replica.cannot_guess, 1000),
        )
        return header, parts

    def unreadable(self) -> list[pb.Unreadable]:
        """The samples found unreadable since the last call, each only ever once."""
        found = self.computer.loader.take_unreadable()
        for detail in found:
            log.warning("left out a sample: %s", detail)
        return [
            pb.Unreadable(detail=IN_ITS_LOG if self.site else printable(detail, 1000)) for detail in found
        ]

    def _check_device_works(self, after: Exception) -> None:
        """After some faults of CUDA every call fails, and only a new process helps. Raises RunError."""
        try:
            check_device(self.settings.device)
        except InputError as error:
            if not is_out_of_memory(error):
                raise RunError(
                    f'--device "{self.settings.device}" no longer works, so this worker must be started '
                    f"again. The fault was: {explain(after).splitlines()[0]}"
                ) from None

    def _failure(self, assignment: pb.Assignment, error: Exception) -> pb.GaveUp:
        self._check_device_works(error)
        non_finite = isinstance(error, NonFiniteError)
        detail = str(error) if non_finite else explain(error)
        kind = detail.partition(":")[0]
        if kind != self._last_error:
            self._last_error = kind
            ours = isinstance(error, NonFiniteError | InputError | RunError | OutOfStep)
            log.warning("round %d failed: %s", assignment.round, detail, exc_info=None if ours else error)
        reason = pb.GaveUp.NON_FINITE if non_finite else pb.GaveUp.ERROR
        if isinstance(error, Unsupported):
            reason = pb.GaveUp.UNSUPPORTED
        told = printable(for_master(error) if self.site else detail, 1000)
        return pb.GaveUp(round=assignment.round, serial=assignment.serial, reason=reason, detail=told)
