"""What a built-in task learns about its data: counts, and problems grouped by kind."""

import logging
from dataclasses import dataclass, field
from typing import Any

from ..common.errors import InputError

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
