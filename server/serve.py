"""One run of the master, from opening its port to dismissing its workers."""

import asyncio
import contextlib
import gc
import logging
import os
import resource
from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

import grpc
from grpc_health.v1 import health, health_pb2, health_pb2_grpc

from ..common.errors import ModelLost, RunError
from ..common.program import STOP_SIGNALS, exit_on_signal
from ..common.threads import SerialThread
from ..proto.gradcode_pb2_grpc import add_MasterServicer_to_server
from ..rounds.records import RoundRecord, Summary, Totals
from ..rounds.trainer import Trainer
from ..tasks.internal import findings_of
from ..training.completion import load_run
from ..training.config import Config
from ..training.setup import set_threads
from ..training.site_scores import check_who_evaluates
from ..transport.access import TokenCheck, open_port
from ..transport.credentials import Credentials
from ..transport.health import serve_health
from ..transport.options import SERVICE, master_options
from .checkpoint_writer import CheckpointWriter
from .ending import end_run
from .evaluator import Evaluator
from .frozen_source import FrozenSource
from .master import Master
from .run_folder import RunFolder
from .service import Service
from .stored_settings import as_begun, with_survey

log = logging.getLogger(__name__)

SECOND_SIGNAL = 0.5  # seconds; sooner than that it is the same one, passed on by a parent such as make


@dataclass(frozen=True)
class ServeOptions:
    """Where the master listens, whom it admits, and where it keeps its files."""

    listen: str
    metrics_listen: str | None
    run_dir: Path | None
    credentials: Credentials
    health_listen: str | None = None
    # From the address and the run folder, what to tell a user who wants to go on.
    how_to_resume: Callable[[str, Path], str] = lambda address, folder: f"with --run-dir {folder}"


class Display(Protocol):
    """How a run is shown to its user."""

    async def show_progress(
        self, totals: Totals, rounds: int, states: Callable[[], Mapping[str, str]]
    ) -> None:
        """Runs until cancelled."""

    def print_summary(self, summary: Summary, folder: str) -> None: ...


async def serve(
    config: Config,
    options: ServeOptions,
    display: Display,
    companion: Callable[[str], Awaitable[str]] | None = None,
    *,
    stay: bool = False,
) -> None:
    """`companion` is started with the master's address. If it returns, the run stops for the reason given."""
    asyncio.get_running_loop().set_exception_handler(_unless_cancelled)
    # A folder that exists is locked at once. A new one waits for the task to load, so a mistake leaves none.
    folder = RunFolder(options.run_dir) if options.run_dir and os.path.exists(options.run_dir) else None
    config = with_survey(folder.path if folder else None, as_begun(folder.path, config) if folder else config)
    service = Service(config)
    server, address, health_service = await _listen(options, service)
    servers = [server]
    set_threads()
    try:
        if options.health_listen:
            servers.append(await serve_health(options.health_listen, health_service))
        if options.metrics_listen:
            log.info("metrics on http://%s/metrics", service.metrics.serve(options.metrics_listen))
        thread = SerialThread("trainer")
        if service.surveyor.is_open:  # a balancer must let the workers through, or it would never end
            await health_service.set(SERVICE, health_pb2.HealthCheckResponse.SERVING)
            task, config = await service.surveyor.run(config, thread)
        else:
            task, config = await thread.run(load_run, config)
        check_who_evaluates(task, config)
        service.config = config
        trainer = await thread.run(lambda: Trainer(task, config, probe=config.cluster.compare_gradients))
        folder = folder or RunFolder(options.run_dir)
        log.info(
            'task "%s": %s parameters, %s samples; the run folder is %s',
            *(config.task.name, f"{trainer.layout.size:,}", f"{trainer.setup.samples:,}", folder.path),
        )
        findings_of(task).log()
        for warning in [*trainer.warnings, *service.surveyor.warnings]:
            log.warning("%s", warning)
        totals, rounds = await thread.run(folder.resume, trainer)
        frozen = await thread.run(FrozenSource, trainer, thread)
        master = Master(trainer, thread, service.roster, service.metrics, totals, frozen)
        service.surveyor.tell(master.loop.coverage)
        writer, evaluator = CheckpointWriter(master, folder, rounds), Evaluator(master, folder)
        if totals.rounds >= config.train.rounds:
            log.info("this run has done its %d rounds. Raise train.rounds to go on", totals.rounds)
            companion = None
        gc.collect()
        gc.freeze()  # or a full collection would walk all of torch, and stall a round for 0.2 s
        service.metrics.begin(config, totals)
        service.open(master)
        await health_service.set(SERVICE, health_pb2.HealthCheckResponse.SERVING)
        try:
            started = asyncio.ensure_future(companion(address)) if companion else None
            failure = await _train(
                master, writer, evaluator, display, started, options.how_to_resume(address, folder.path)
            )
            await end_run(master, service, evaluator, display.print_summary, failure)
        finally:
            await evaluator.close()
        if stay and (master.ended_by or not master.stopping):
            log.info("the run is done; staying up")
            await asyncio.Event().wait()
    finally:
        service.hang_up()
        await asyncio.gather(*(each.stop(0.2) for each in servers))


def _unless_cancelled(loop: asyncio.AbstractEventLoop, context: dict[str, Any]) -> None:
    """grpc.aio reports each call that is still open when the server stops as if it were a fault."""
    if not isinstance(context.get("exception"), asyncio.CancelledError):
        loop.default_exception_handler(context)


async def _listen(
    options: ServeOptions, service: Service
) -> tuple[grpc.aio.Server, str, health.aio.HealthServicer]:
    with contextlib.suppress(ValueError, OSError):  # each worker is a file, and the usual soft limit is 1,024
        most = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
        resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    token = options.credentials.token
    server = grpc.aio.server(options=master_options(), interceptors=[TokenCheck(token)] if token else [])
    add_MasterServicer_to_server(service, server)
    health_service = health.aio.HealthServicer()
    await health_service.set(SERVICE, health_pb2.HealthCheckResponse.NOT_SERVING)
    health_pb2_grpc.add_HealthServicer_to_server(health_service, server)
    address = open_port(server, options.listen, options.credentials)
    await server.start()
    log.info("listening on %s", address)
    return server, address, health_service


async def _train(
    master: Master,
    writer: CheckpointWriter,
    evaluator: Evaluator,
    display: Display,
    companion: asyncio.Future[str] | None,
    how_to_resume: str,
) -> RunError | None:
    """Returns why the run failed, if it did. Raises RunError if it was only interrupted."""
    stopped_by: list[str] = []

    def stop(reason: str) -> None:
        if not stopped_by:
            log.info("%s: writing a checkpoint. Another signal ends the master at once", reason)
        loop.call_later(SECOND_SIGNAL, exit_on_signal, 1)
        stopped_by.append(reason)
        master.stop()

    async def after_round(record: RoundRecord) -> None:
        await writer.after_round(record)
        await evaluator.after_round(record.round)

    loop = asyncio.get_running_loop()
    for number in STOP_SIGNALS:
        loop.add_signal_handler(number, stop, f"stopped by {number.name}")
    if companion:
        companion.add_done_callback(lambda done: None if done.cancelled() else stop(done.result()))

    rounds, failure = master.config.train.rounds, None
    progress = asyncio.create_task(display.show_progress(master.totals, rounds, master.states))
    try:
        await writer.begin()
        await evaluator.begin()
        await master.run(after_round)
    except RunError as error:
        failure = error
    finally:
        progress.cancel()
        await asyncio.wait([progress])

    if isinstance(failure, ModelLost):
        await writer.settle()
        failure = ModelLost(f"{failure} A resume goes on from round {writer.saved + 1}.")
    elif not await writer.save_now() and (master.ended_by or not stopped_by):
        failure = failure or RunError(f"the run is done, but its last checkpoint is of round {writer.saved}.")
    exit_on_signal(1)  # whatever is left to do, a resume can do again
    if stopped_by and not failure and not master.ended_by and master.totals.rounds < rounds:
        # The workers are not dismissed: they wait for this master to come back.
        raise RunError(
            f"{stopped_by[0]} after round {master.totals.rounds} of {rounds}. "
            f"To go on from round {writer.saved + 1}, start again {how_to_resume}"
        )
    return failure
