"""Run a worker: connect to the master, stay until the run ends, and reconnect whenever the link breaks."""

import asyncio
import logging
import random
import secrets
import time
from typing import TYPE_CHECKING

import grpc

from ..common.errors import RunError
from ..common.text import duration
from ..common.threads import SerialThread
from ..proto import gradcode_pb2 as pb
from ..proto.gradcode_pb2_grpc import MasterStub
from ..transport.health import serve_health
from ..transport.options import PROTOCOL
from .connection import Connection
from .settings import Settings

if TYPE_CHECKING:
    from .engine import Engine
    from .ranks import Ranks

log = logging.getLogger(__name__)

MAX_RETRY_PAUSE = 1.0
IDLE_PAUSE = 3.0
REMIND_EVERY = 60.0


class Client:
    """A running worker. It imports torch in its compute thread, so it can hear the master from the start."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self._hello = pb.Hello(
            protocol=PROTOCOL,
            name=settings.name,
            instance=secrets.token_hex(8),
            overlaps=True,
            holds_shards=True,
        )
        self._compute, self._updates = SerialThread("compute"), SerialThread("updates")
        self._engine: Engine | None = None
        self._ranks: Ranks | None = None

    async def run(self) -> None:
        listen = self.settings.health_listen
        health = await serve_health(listen) if listen else None
        working = asyncio.create_task(self._work())
        preparing = self._compute.run(self._prepare)
        await asyncio.wait([working, preparing], return_when=asyncio.FIRST_COMPLETED)
        if preparing.done():
            preparing.result()
        try:
            await working
        finally:
            if self.settings.site:
                await self._compute.run(lambda: self._ranks.dismiss() if self._ranks else None)
            if health:
                await health.stop(None)

    def _prepare(self) -> None:
        if self.settings.site:
            from .ranks import Ranks

            self._ranks = Ranks(self.settings)
        else:
            from .engine import prepare

            prepare(self.settings)

    def _answer_survey(self, asked: pb.Survey) -> str:
        from .engine import survey

        if asked.trial:
            return self._engine_for(asked.config).trial()
        log.info("counting the samples of its shards for the master")
        return survey(self.settings, asked.config)

    def _engine_for(self, config: str) -> "Engine":
        from .engine import Engine

        if not self._engine or self._engine.config_json != config:
            self._engine = None  # or two models would be in memory at once
            self._engine = self._ranks.build(config) if self._ranks else Engine(self.settings, config)
        return self._engine

    def _build(self, config: str) -> "Engine":
        engine = self._engine_for(config)
        engine.computer.forget_own_steps()  # what was on its way to the master is lost
        log.info('joining %s as "%s"', self.settings.master.address, self.settings.name)
        return engine

    async def _work(self) -> None:
        settings, master = self.settings, self.settings.master
        lost_at, pause, remind_at = time.monotonic(), 0.1, 0.0
        has_worked = False
        idle = False  # with --stay, from the end of a run until a master has more to do
        while True:
            async with master.channel() as channel:
                connection = Connection(
                    MasterStub(channel).Join(metadata=master.metadata),
                    lambda config: self._compute.run(self._build, config),
                    lambda asked: self._compute.run(self._answer_survey, asked),
                    self._compute,
                    self._updates,
                )
                try:
                    finish, cause = await connection.run(self._hello), "it hung up"
                except grpc.aio.AioRpcError as error:
                    if connection.failure:
                        raise connection.failure from connection.failure.__cause__
                    finish = None
                    cause = await master.explain(
                        error, was_welcomed=connection.welcomed, has_worked=has_worked
                    )
            has_worked |= connection.welcomed
            if finish is not None:
                if finish.error:
                    raise RunError(f"the master ended the run: {finish.error}")
                if not idle:
                    staying = "; staying up, in case it goes on" if settings.stay else ""
                    log.info("the run is finished%s", staying)
                if not settings.stay:
                    return
            idle = finish is not None or (idle and not connection.welcomed)
            if idle:
                await asyncio.sleep(IDLE_PAUSE)
                continue
            now = time.monotonic()
            if connection.welcomed:
                lost_at, pause, remind_at = now, 0.1, now + REMIND_EVERY
                log.info("lost the master at %s (%s); trying again", master.address, cause)
            elif now - lost_at >= settings.connect_timeout:
                raise RunError(
                    f"no master at {master.address} for {duration(settings.connect_timeout)} ({cause}). "
                    "Check the address, or raise --connect-timeout."
                )
            elif now >= remind_at:
                remind_at = now + REMIND_EVERY
                log.info("waiting for the master at %s (%s)", master.address, cause)
            await asyncio.sleep(pause * random.SystemRandom().uniform(0.5, 1))
            pause = min(2 * pause, MAX_RETRY_PAUSE)
