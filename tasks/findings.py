"""What a built-in task learns about its data: counts, and problems grouped by kind."""

import logging
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any

from ..common.errors import InputError
from .data import Augmented, Unreadable
from .task import Task

MAX_CASES_SHOWN = 5


@dataclass
class Problem:
    """One kind of fault in the data, with every case of it. A fatal one stops a run from starting."""

    what: str
    fatal: bool
    advice: str
    cases: list[str] = field(default_factory=list)

    def __str__(self) -> str:
        shown, hidden = "; ".join(self.cases[:MAX_CASES_SHOWN]), len(self.cases) - MAX_CASES_SHOWN
        more = f"; and {hidden:,} more" if hidden > 0 else ""
        return f"{self.what} ({len(self.cases):,}): {shown}{more}. {self.advice}".strip()


class Findings:
    """The facts and problems that a task has found in its data."""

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


class CheckedTask(Task):
    """A built-in task that reads files, and collects what is wrong with them in `findings`.

    Its constructor notes whatever is quick to find, and raises only if it cannot go on looking.
    """

    findings: Findings
    train: Any
    val: Any

    def dataset(self) -> Any:
        return self.train

    def read_everything(self) -> None:
        """Open every image file, and note those that cannot be used. Other data is in memory already."""
        on_disk = [split for split in (self.train, self.val) if isinstance(split, Augmented)]
        for images in on_disk:
            for error in filter(None, _read_errors(images)):
                self.findings.note("unusable images", error, fatal=True, advice="A run would leave them out.")


def _read_errors(images: Any) -> Iterator[str]:
    """For each sample, why it cannot be read, or "" if it can."""

    def read(index: int) -> str:
        try:
            images[index]
        except Unreadable as error:
            return str(error)
        return ""

    with ThreadPoolExecutor(8) as pool:
        for start in range(0, len(images), 1024):  # `map` would queue the whole data set at once
            yield from pool.map(read, range(len(images))[start : start + 1024])


def findings_of(task: Task) -> Findings:
    return task.findings if isinstance(task, CheckedTask) else Findings()
