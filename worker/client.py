"""A worker's life: find the master, stay until the run ends, and come back whenever the link breaks."""

import asyncio
import logging
import random
import secrets
import time
from typing import TYPE_CHECKING

import grpc
from grpc import StatusCode

from ..common.errors import InputError, RunError
from ..common.text import duration
from ..common.threads import Lane
from ..proto import gradcode_pb2 as pb
from ..proto.gradcode_pb2_grpc import MasterStub
from ..proto.options import PROTOCOL, worker_options
from .connection import Connection
from .settings import Settings

if TYPE_CHECKING:
    from .engine import Engine

log = logging.getLogger(__name__)

LONGEST_PAUSE = 1.0
REMIND_EVERY = 60.0
REFUSALS = (StatusCode.FAILED_PRECONDITION, StatusCode.INVALID_ARGUMENT, StatusCode.ALREADY_EXISTS)


class Client:
    """torch is imported in the compute thread, so the worker can hear "the run is over" from the start."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self._hello = pb.Hello(protocol=PROTOCOL, name=settings.name, instance=secrets.token_hex(8))
        self._compute, self._updates = Lane("compute"), Lane("updates")
        self._engine: Engine | None = None

    async def run(self) -> None:
        staying = asyncio.create_task(self._stay())
        preparing = self._compute.run(self._prepare)
        await asyncio.wait([staying, preparing], return_when=asyncio.FIRST_COMPLETED)
        if preparing.done():
            preparing.result()
        await staying

    def _prepare(self) -> None:
        from .engine import prepare

        prepare(self.settings)

    def _build(self, config: str) -> "Engine":
        from .engine import Engine

        if not self._engine or self._engine.config_json != config:
            self._engine = None  # or two models would be in memory at once
            self._engine = Engine(self.settings, config)
        log.info('joining %s as "%s"', self.settings.master, self.settings.name)
        return self._engine

    async def _stay(self) -> None:
        settings = self.settings
        lost_at, pause, remind_at = time.monotonic(), 0.1, 0.0
        while True:
            options = worker_options(use_proxy=settings.use_proxy)
            async with grpc.aio.insecure_channel(f"dns:///{settings.master}", options) as channel:
                connection = Connection(
                    MasterStub(channel).Join(),
                    lambda config: self._compute.run(self._build, config),
                    self._compute,
                    self._updates,
                )
                try:
                    finish, cause = await connection.run(self._hello), "it hung up"
                except grpc.aio.AioRpcError as error:
                    finish, cause = None, self._retryable(error)
            if finish is not None:
                if finish.error:
                    raise RunError(f"the master ended the run: {finish.error}")
                log.info("the run is finished")
                return
            now = time.monotonic()
            if connection.welcomed:
                lost_at, pause, remind_at = now, 0.1, now + REMIND_EVERY
                log.info("lost the master at %s (%s); trying again", settings.master, cause)
            elif now - lost_at >= settings.connect_timeout:
                raise RunError(
                    f"no master at {settings.master} for {duration(settings.connect_timeout)} ({cause}). "
                    "Check the address, or raise --connect-timeout."
                )
            elif now >= remind_at:
                remind_at = now + REMIND_EVERY
                log.info("waiting for the master at %s (%s)", settings.master, cause)
            await asyncio.sleep(pause * random.SystemRandom().uniform(0.5, 1))
            pause = min(2 * pause, LONGEST_PAUSE)

    def _retryable(self, error: grpc.aio.AioRpcError) -> str:
        """The cause in a few words. Raises if trying again cannot help."""
        details = error.details() or error.code().name
        if error.code() in REFUSALS:
            raise InputError(details)
        if error.code() is StatusCode.UNIMPLEMENTED:
            raise InputError(
                f"the server at {self.settings.master} is not a gradcode master of this protocol."
            )
        return details.rpartition("last error: ")[2][-200:]
