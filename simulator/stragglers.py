"""Made-up response times. They depend on the seed alone, so every scheme meets the same ones."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from ..common.text import duration
from ..planner.code import FloatArray
from ..planner.pace import Pace
from ..rounds.assignment import Assignment, Phases

FAILED = math.nan  # in place of a latency: the worker says at once that no answer will come


@dataclass(frozen=True)
class Draw:
    """The response times of one round."""

    latencies: Mapping[str, float]  # of the workers that are there, without what their pace adds
    overhead: float = 0.0  # the master's own seconds
    paces: Mapping[str, Pace] = field(default_factory=dict)

    def response(self, name: str, work: Assignment) -> tuple[float, Phases]:
        """The seconds that it would take if the master waited, and their parts."""
        if name not in self.paces:
            return self.latencies[name], Phases()
        pace, load = self.paces[name], np.array([work.batch, work.bits, work.down_bits])
        seconds = float(np.maximum(self.latencies[name] + pace.slopes @ load, 0.0))
        return seconds, Phases(*pace.phases(load).tolist())


class Stragglers(Protocol):
    """A source of response times."""

    def describe(self) -> str: ...

    def key(self) -> str:
        """Differs whenever the draws would."""

    def draws(self, seed: int, *, punctual: bool) -> Iterator[Draw]:
        """Without end. If `punctual`, everyone is always there and as quick as they can be."""

    def given_p(self, seed: int, deadline: float) -> dict[str, float] | None:
        """What the master is told, or None where it must estimate p as it does in a live run."""


def _names(count: int) -> list[str]:
    return [f"worker-{i:0{len(str(count))}}" for i in range(1, count + 1)]


def _shifted(shifts: FloatArray, means: FloatArray, rng: np.random.Generator) -> Iterator[Draw]:
    names = _names(len(shifts))
    while True:
        yield Draw(dict(zip(names, (shifts + rng.exponential(means)).tolist(), strict=True)))


@dataclass(frozen=True)
class PaperModel:
    """The paper's stragglers: a time of 1, plus an exponential wait of rate ψ_i."""

    workers: int
    psi: tuple[float, float] = (0.1, 2.0)
    estimated: bool = False

    def describe(self) -> str:
        return (
            f"{self.workers} workers under the paper's model, with ψ uniform on "
            f"[{self.psi[0]:g}, {self.psi[1]:g}]. The master {'estimates' if self.estimated else 'knows'} p."
        )

    def key(self) -> str:
        return repr(self)

    def _rates(self, seed: int) -> FloatArray:
        return np.random.default_rng([seed, 0]).uniform(*self.psi, self.workers)

    def draws(self, seed: int, *, punctual: bool) -> Iterator[Draw]:
        means = (not punctual) / self._rates(seed)
        return _shifted(np.ones(self.workers), means, np.random.default_rng([seed, 1]))

    def given_p(self, seed: int, deadline: float) -> dict[str, float] | None:
        p = np.minimum(np.exp(-self._rates(seed) * (deadline - 1)), 1 - 1e-12)
        return None if self.estimated else dict(zip(_names(self.workers), p.tolist(), strict=True))


@dataclass(frozen=True)
class Delays:
    """Workers that each take a fixed time plus an exponential wait, as with `gc-worker --delay`."""

    delays: tuple[tuple[float, float], ...]  # the shift and the mean, in seconds

    def describe(self) -> str:
        kinds = [
            f"{self.delays.count(kind)} × {duration(kind[0])} plus a wait of mean {duration(kind[1])}"
            for kind in dict.fromkeys(self.delays)
        ]
        return f"Workers that take {'; '.join(kinds)}."

    def key(self) -> str:
        return repr(self)

    def draws(self, seed: int, *, punctual: bool) -> Iterator[Draw]:
        shifts, means = np.array(self.delays).T
        return _shifted(shifts, means * (not punctual), np.random.default_rng(seed))

    def given_p(self, seed: int, deadline: float) -> None:
        return None
