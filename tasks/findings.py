"""What a built-in task learns about its data: counts, and problems grouped by kind."""

import logging
from abc import abstractmethod
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from itertools import islice
from typing import Any

from ..common.errors import InputError
from .data import Unreadable
from .task import Task

SHOWN = 5


@dataclass
class Problem:
    what: str
    fatal: bool
    advice: str
    cases: list[str] = field(default_factory=list)

    def __str__(self) -> str:
        more = f"; and {len(self.cases) - SHOWN:,} more" if len(self.cases) > SHOWN else ""
        return (
            f"{self.what} ({len(self.cases):,}): {'; '.join(self.cases[:SHOWN])}{more}. {self.advice}".strip()
        )


class Findings:
    def __init__(self) -> None:
        self.facts: dict[str, Any] = {}
        self._problems: dict[str, Problem] = {}

    @property
    def problems(self) -> list[Problem]:
        return sorted(self._problems.values(), key=lambda problem: not problem.fatal)

    def note(self, what: str, case: str, *, fatal: bool = False, advice: str = "") -> None:
        self._problems.setdefault(what, Problem(what, fatal, advice)).cases.append(case.removesuffix("."))

    def log(self) -> None:
        for problem in self.problems:
            logging.getLogger(__name__).warning("%s", problem)

    def raise_errors(self) -> None:
        if fatal := [str(problem) for problem in self.problems if problem.fatal]:
            raise InputError(" ".join([*fatal, "`gc-master check` lists everything."]))

    def try_each(self, read: Callable[[int], object], indices: Iterable[int]) -> None:
        """Read every sample, and note those that cannot be."""

        def fault(index: int) -> str:
            try:
                read(index)
            except Unreadable as error:
                return str(error)
            return ""

        remaining = iter(indices)
        with ThreadPoolExecutor(8) as pool:
            while some := list(islice(remaining, 1024)):
                for found in filter(None, pool.map(fault, some)):
                    self.note("unusable images", found, fatal=True, advice="A run would leave them out.")


class CheckedTask(Task):
    """Its constructor notes whatever is quick to find, and raises only if it cannot go on looking."""

    findings: Findings

    @abstractmethod
    def read_everything(self) -> None:
        """Note what only opening every file shows."""


def findings_of(task: Task) -> Findings:
    return task.findings if isinstance(task, CheckedTask) else Findings()
