"""One run of the master, from opening its port to dismissing its workers."""

import asyncio
import logging
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import grpc
from grpc_health.v1 import health, health_pb2, health_pb2_grpc

from ..common.errors import InputError, RunError
from ..common.program import STOP_SIGNALS
from ..common.threads import Lane
from ..common.values import join_address, parse_address
from ..proto.gradcode_pb2_grpc import add_MasterServicer_to_server
from ..proto.options import SERVICE, master_options
from ..tasks.loading import load_task
from ..training.config import Config
from ..training.evaluation import evaluate
from ..training.trainer import Diverged, Trainer
from .display import print_summary, show_progress
from .master import Master
from .metrics import Metrics
from .records import Summary, Totals
from .roster import Roster
from .run_folder import RunFolder, new_path
from .service import Service

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Places:
    listen: str
    metrics_listen: str | None
    run_dir: Path | None


async def serve(
    config: Config, places: Places, beside: Callable[[str], Awaitable[str]] | None = None
) -> None:
    """`beside` is started with the master's address. If it returns, the run stops for the reason given."""
    asyncio.get_running_loop().set_exception_handler(_unless_cancelled)
    roster = Roster()
    metrics = Metrics(lambda: sum(member.admitted for member in list(roster.members.values())))
    service = Service(roster, metrics)
    server, address, health_service = await _listen(places.listen, service)
    try:
        if places.metrics_listen:
            log.info("metrics on http://%s/metrics", metrics.serve(places.metrics_listen))
        lane = Lane("trainer")
        trainer = await lane.run(lambda: Trainer(load_task(config.task.name, config.task.options), config))
        folder = RunFolder(places.run_dir or new_path(), config)
        master = Master(trainer, lane, roster, metrics, Totals())
        log.info(
            'task "%s": %s parameters, %s samples; the run folder is %s',
            *(config.task.name, f"{trainer.layout.size:,}", f"{trainer.setup.samples:,}", folder.path),
        )
        service.open(master)
        await health_service.set(SERVICE, health_pb2.HealthCheckResponse.SERVING)
        await _train(master, service, folder, asyncio.ensure_future(beside(address)) if beside else None)
    finally:
        service.hang_up()
        await server.stop(0.2)


def _unless_cancelled(loop: asyncio.AbstractEventLoop, context: dict[str, Any]) -> None:
    """grpc.aio reports each call that is still open when the server stops as if it were a fault."""
    if not isinstance(context.get("exception"), asyncio.CancelledError):
        loop.default_exception_handler(context)


async def _listen(listen: str, service: Service) -> tuple[grpc.aio.Server, str, health.aio.HealthServicer]:
    host, port = parse_address(listen, "--listen")
    server = grpc.aio.server(options=master_options())
    add_MasterServicer_to_server(service, server)
    health_service = health.aio.HealthServicer()
    await health_service.set(SERVICE, health_pb2.HealthCheckResponse.NOT_SERVING)
    health_pb2_grpc.add_HealthServicer_to_server(health_service, server)
    try:
        address = join_address(host, server.add_insecure_port(join_address(host, port)))
    except RuntimeError:
        raise InputError(
            f"cannot listen on {listen}: it is in use, or is not this machine's. Choose another --listen."
        ) from None
    await server.start()
    log.info("listening on %s", address)
    return server, address, health_service


async def _train(
    master: Master, service: Service, folder: RunFolder, beside: asyncio.Future[str] | None
) -> None:
    stopped_by: list[str] = []

    def stop(reason: str) -> None:
        stopped_by.append(reason)
        master.stop()

    for number in STOP_SIGNALS:
        asyncio.get_running_loop().add_signal_handler(number, stop, f"stopped by {number.name}")
    if beside:
        beside.add_done_callback(lambda done: None if done.cancelled() else stop(done.result()))

    rounds, failure = master.config.train.rounds, None
    progress = asyncio.create_task(show_progress(master.totals, rounds, master.states))
    try:
        await master.run(lambda record: master.lane.run(folder.append, record))
    except RunError as error:
        failure = error
    finally:
        progress.cancel()
        await asyncio.wait([progress])

    if not failure and master.totals.rounds < rounds:
        # The workers are not dismissed: they wait for this master to come back.
        raise RunError(f"{stopped_by[0]} after round {master.totals.rounds} of {rounds}.")
    dismissing = asyncio.create_task(service.dismiss(str(failure or "")))
    try:
        await master.lane.run(_save, master, folder, failure)
    finally:
        await dismissing
    if failure:
        raise failure


def _save(master: Master, folder: RunFolder, failure: RunError | None) -> None:
    """The model goes first, so that a fault in the task's `evaluate` cannot lose it."""
    trainer = master.trainer
    error = str(failure) if failure else None
    summary = Summary(**dict(master.totals), parameters=trainer.layout.size, metrics={}, error=error)
    try:
        if not isinstance(failure, Diverged):
            model = trainer.export()
            folder.save_model(model)
            if not failure:
                summary.metrics = evaluate(trainer.setup.task, model)
    finally:
        folder.save_summary(summary)
    if not failure:
        print_summary(summary, str(folder.path))
