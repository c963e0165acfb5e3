"""One run of the master, from opening its port to dismissing its workers."""

import asyncio
import contextlib
import logging
import os
import resource
import shlex
from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

import grpc
from grpc_health.v1 import health, health_pb2, health_pb2_grpc

from ..common.threads import SerialThread
from ..proto.gradcode_pb2_grpc import add_MasterServicer_to_server
from ..rounds.records import Summary, Totals
from ..rounds.trainer import Trainer
from ..tasks.internal import findings_of
from ..training.completion import load_run
from ..training.config import Config
from ..training.setup import set_threads
from ..training.site_scores import check_who_evaluates
from ..transport.access import open_port
from ..transport.credentials import Credentials
from ..transport.health import serve_health
from ..transport.options import SERVICE, master_options
from ..transport.public_name import PublicName
from .access_check import AccessCheck
from .access_folder import AccessFolder
from .ending import end_run
from .run_folder import RunFolder
from .service import Service
from .stored_settings import as_begun, with_survey
from .training import Training

log = logging.getLogger(__name__)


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
    public_name: PublicName | None = None  # with it, the run folder has the certificates and the invitations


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
    # A folder that exists is locked at once, and so is one that must hold keys. Any other waits for the task
    # to load, so that a mistake leaves none.
    at_once = options.public_name or (options.run_dir and os.path.exists(options.run_dir))
    folder = RunFolder(options.run_dir) if at_once else None
    config = with_survey(folder.path if folder else None, as_begun(folder.path, config) if folder else config)
    service, server, address, health_service = await _listen(config, options, folder)
    following = asyncio.create_task(service.access.follow_invitations())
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
        training = Training(service, folder, thread)
        await training.resume(trainer)
        del trainer  # going back to a checkpoint replaces it
        if (done := training.master.totals.rounds) >= config.train.rounds:
            log.info("this run has done its %d rounds. Raise train.rounds to go on", done)
            companion = None
        await health_service.set(SERVICE, health_pb2.HealthCheckResponse.SERVING)
        try:
            if companion:
                started = asyncio.ensure_future(companion(address))
                started.add_done_callback(lambda it: None if it.cancelled() else training.stop(it.result()))
            failure = await training.run(display.show_progress, options.how_to_resume(address, folder.path))
            await end_run(training.master, service, training.evaluator, display.print_summary, failure)
        finally:
            await training.close()
        if stay and (training.master.ended_by or not training.master.stopping):
            log.info("the run is done; staying up")
            await asyncio.Event().wait()
    finally:
        following.cancel()
        service.hang_up()
        await asyncio.gather(*(each.stop(0.2) for each in servers))


def _unless_cancelled(loop: asyncio.AbstractEventLoop, context: dict[str, Any]) -> None:
    """grpc.aio reports each call that is still open when the server stops as if it were a fault."""
    if not isinstance(context.get("exception"), asyncio.CancelledError):
        loop.default_exception_handler(context)


async def _listen(
    config: Config, options: ServeOptions, folder: RunFolder | None
) -> tuple[Service, grpc.aio.Server, str, health.aio.HealthServicer]:
    with contextlib.suppress(ValueError, OSError):  # each worker is a file, and the usual soft limit is 1,024
        most = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
        resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    public, tls = options.public_name, options.credentials
    keys = AccessFolder(folder.path) if folder and public else None
    if keys and public:
        keys.make_keys()
        keys.keep_private()
        tls = keys.master_credentials(public)
    elif folder and AccessFolder(folder.path).has_public_name():
        log.warning("this run has a public name, but only `gc-master serve` lets its invited workers in")
    service = Service(config, AccessCheck(options.credentials.token, keys))
    server = grpc.aio.server(options=master_options(), interceptors=[service.access])
    add_MasterServicer_to_server(service, server)
    health_service = health.aio.HealthServicer()
    await health_service.set(SERVICE, health_pb2.HealthCheckResponse.NOT_SERVING)
    health_pb2_grpc.add_HealthServicer_to_server(health_service, server)
    address = open_port(server, options.listen, tls)
    await server.start()
    if keys and public:
        public = public.model_copy(update={"listen": address})
        keys.save_public_name(public)
        command = f"gc-master invite NAME --run-dir {shlex.quote(str(keys.run))}"
        log.info("the public name is %s. To let a worker in: %s", public.address, command)
    log.info("listening on %s", address)
    return service, server, address, health_service
