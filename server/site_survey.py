"""Ask the first workers about their local data, which a master needs to know before it can build its task."""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import TypeVar

from grpc import StatusCode
from pydantic import BaseModel, ValidationError

from ..common.errors import InputError, RunError
from ..common.files import numbered
from ..common.text import duration, printable
from ..common.threads import SerialThread, wait_for
from ..proto import gradcode_pb2 as pb
from ..rounds.coverage import Coverage
from ..tasks import Task
from ..tasks.loading import task_maker
from ..training.completion import load_run, masters_options
from ..training.config import Config
from ..training.setup import role_of
from ..training.survey import SiteSurvey, SiteTrial, with_agreement, with_counts, with_trials
from .roster import Refusal

log = logging.getLogger(__name__)

REMIND_EVERY = 60.0
LONGEST_ERROR = 500
Answer = TypeVar("Answer", bound=BaseModel)


@dataclass(eq=False)
class _Caller:
    """A worker that is here during the survey, and its newest answer."""

    name: str
    asked: pb.Survey | None = None
    answer: BaseModel | None = None


class Surveyor:
    """The master's side of the survey. Every call of a worker attends it, while `run` asks the questions."""

    def __init__(self, *, is_open: bool) -> None:
        self.is_open = is_open
        self._sites: dict[str, SiteSurvey] = {}  # by worker, once it is over
        self.warnings: list[str] = []
        self._callers: set[_Caller] = set()
        self._question: pb.Survey | None = None
        self._changed = asyncio.Event()  # a new one replaces it as it is set, so that many can wait

    @property
    def names(self) -> list[str]:
        return sorted(caller.name for caller in self._callers)

    def _announce(self) -> None:
        self._changed.set()
        self._changed = asyncio.Event()

    async def run(self, config: Config, thread: SerialThread) -> tuple[Task, Config]:
        """As `load_run`. Raises InputError if the sites' data do not go together."""
        role, needed = role_of(config, holds_shard=False), config.cluster.min_workers
        await thread.run(task_maker, config.task.name, masters_options(config), role)  # before any waiting
        sites = await self._ask(config, SiteSurvey, needed)
        config = await thread.run(with_agreement, config, sites)
        if config.survey.agreed:  # which may refuse a shard, or change what is held out of it
            sites = await self._ask(config, SiteSurvey, needed)
        task, config = await thread.run(load_run, with_counts(config, sites))
        trials = await self._ask(config, SiteTrial, needed=1)
        warnings = (printable(warning) for trial in trials.values() for warning in trial.warnings)
        self._sites, self.warnings, self.is_open = sites, sorted(set(warnings)), False
        self._announce()
        return task, with_trials(config, trials.values())

    def tell(self, coverage: Coverage) -> None:
        """So that the first round waits for every shard that was counted."""
        held = {name: [each.shard for each in site.shards] for name, site in sorted(self._sites.items())}
        everyones = [shard for shards in held.values() for shard in shards]
        for name, shards in held.items():
            with suppress(InputError):  # that worker is refused as it joins
                coverage.add(name, shards, everyones)

    async def _ask(self, config: Config, kind: type[Answer], needed: int) -> dict[str, Answer]:
        """Waits for all who are here, or the quickest would decide for the rest."""
        self._question = question = pb.Survey(config=config.for_workers(), trial=kind is SiteTrial)
        self._announce()
        began, remind_at, limit = time.monotonic(), 0.0, config.cluster.wait_timeout
        while True:
            answers: dict[str, Answer] = {}
            for caller in self._callers:
                if caller.asked is question and isinstance(caller.answer, kind):
                    # Of two with one name, one is refused later, and the run then lacks its shards.
                    answers[next(name for name in numbered(caller.name) if name not in answers)] = (
                        caller.answer
                    )
            busy = sorted(caller.name for caller in self._callers if caller.asked is not question)
            if len(answers) >= needed and not busy:
                return answers
            waited, whom = time.monotonic() - began, self._whom(config.cluster.min_workers, busy)
            if len(self._callers) < needed and limit and waited >= limit:
                raise RunError(f"gave up after cluster.wait_timeout ({duration(limit)}): {whom}")
            if waited >= remind_at and (len(self._callers) < needed or waited >= 10):
                log.info("waiting for workers: %s", whom)
                remind_at = waited + min(max(10.0, waited), REMIND_EVERY)
            await wait_for(self._changed, 1.0)

    def _whom(self, needed: int, busy: list[str]) -> str:
        parts = [f"{len(self._callers)} of {needed} needed (cluster.min_workers) are here"]
        return "; ".join(parts + [f'"{name}" is reading its shards' for name in busy[:5]])

    async def attend(
        self,
        name: str,
        read: Callable[[], Awaitable[pb.FromWorker | None]],
        write: Callable[[pb.FromMaster], Awaitable[None]],
        join_timeout: float,
    ) -> None:
        """Returns when the survey is over. Raises Refusal."""
        caller = _Caller(name)
        self._callers.add(caller)
        try:
            while self.is_open:
                if not (question := self._question) or question is caller.asked:
                    await self._changed.wait()
                    continue
                await write(pb.FromMaster(survey=question))
                async with asyncio.timeout(join_timeout):
                    while (message := await read()) is not None and not message.HasField("report"):
                        pass
                if message is None or message.report.error:
                    why = message.report.error[:LONGEST_ERROR] if message else "it hung up."
                    raise Refusal(StatusCode.FAILED_PRECONDITION, why)
                kind = SiteTrial if question.trial else SiteSurvey
                caller.asked, caller.answer = question, kind.model_validate_json(message.report.content)
                self._announce()
        except ValidationError:
            raise Refusal(StatusCode.INVALID_ARGUMENT, "its answer about its shards is unreadable.") from None
        except TimeoutError:
            reason = f"it was not ready within cluster.join_timeout ({duration(join_timeout)})."
            raise Refusal(StatusCode.FAILED_PRECONDITION, reason) from None
        finally:
            self._callers.discard(caller)
            self._announce()
