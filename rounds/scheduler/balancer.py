"""Fit the batches and widths to the workers' speeds and links, and keep them while they remain good."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ...planner.allocation import split_evenly
from ...planner.latency import late_curve
from ...planner.pace import COMPUTE, DOWN, UP
from ...training.config import AUTO_BITS, Config
from ..codec_variance import CodecVariance
from ..downlink import drift
from . import loads
from .history import History

WIDTHS = np.array([AUTO_BITS, 2.5, 2, 1.5, 1.25, 1, 0.75, 0.5, 0.375, 0.25])
DOWN_WIDTHS = WIDTHS[WIDTHS >= 0.5]
DRIFT_COST = 0.02  # more rounds needed, for each unit of the replica's drift; see docs/design/scheduling.md
KNOTS = 24
WRITTEN_OFF = 100  # misses in a row of a fixed deadline


@dataclass(frozen=True)
class Balance:
    """Those who could not be on time, or are not worth waiting for, are in neither mapping."""

    batches: Mapping[str, int]
    bits: Mapping[str, float] | None  # None: the links are no limit, or the user set the mean
    down_bits: float
    max_variance: float  # what is left of it for the deadline


class Balancer:
    def __init__(
        self, config: Config, min_batch: int, histories: Mapping[str, History], distortion: CodecVariance
    ) -> None:
        self.config, self.min_batch, self.histories, self.distortion = (
            config,
            min_batch,
            histories,
            distortion,
        )
        self._standing: Balance | None = None

    def balance(
        self, names: Sequence[str], total: int, nu: float | None, deadline: float | None, overhead: float
    ) -> Balance | None:
        """None until somebody's speed is known."""
        names = [name for name in names if self.histories[name].measured()]
        if self.config.cluster.deadline != "auto":
            names = self._worth_waiting_for(names)
        if not any(self.histories[name].pace.lines[COMPUTE].slope for name in names):
            return None
        coding, cluster = self.config.coding, self.config.cluster
        workers = [self._worker(self.histories[name]) for name in names]
        slopes = np.max([worker.slopes for worker in workers], axis=0)
        free_up = coding.bits == "auto" and coding.codec == "rotated" and slopes[UP]
        up = WIDTHS if free_up else np.array([coding.mean_bits])
        down = (
            DOWN_WIDTHS
            if coding.downlink_bits == "auto" and slopes[DOWN]
            else np.array([coding.mean_down_bits])
        )
        problem = loads.Problem(
            workers,
            total,
            self.min_batch,
            total / len(names) if nu is None else nu,
            up,
            np.array([self.distortion.at(bits) for bits in up]),
            down,
            1 + DRIFT_COST * np.array([drift(bits) for bits in down]),
            deadline,
            cluster.max_deadline,
            overhead,
            cluster.max_variance,
            cluster.sideline and cluster.deadline == "auto",
        )
        chosen, max_variance = problem.solve(self._as_loads(names, problem))
        rows = np.flatnonzero(chosen.batches)
        self._standing = Balance(
            {names[i]: int(chosen.batches[i]) for i in rows},
            {names[i]: float(up[chosen.up[i]]) for i in rows} if chosen.up[rows].any() else None,
            float(problem.down[chosen.down]),
            max_variance,
        )
        return self._standing

    def _worth_waiting_for(self, names: list[str]) -> list[str]:
        """One old, quick answer keeps a worker's chance above zero, and so every round at its full length."""
        rates = {name: self.histories[name].on_time_rate(WRITTEN_OFF) for name in names}
        return [name for name in names if rates[name] or max(rates.values()) < 0.5]

    def _as_loads(self, names: Sequence[str], problem: loads.Problem) -> loads.Loads:
        """The standing balance or, if one of its workers has gone, an even one."""
        standing = self._standing
        if not standing or not standing.batches.keys() <= set(names):
            return loads.Loads(split_evenly(problem.total, len(names)), np.zeros(len(names), np.int64), 0)
        bits = np.array([(standing.bits or {}).get(name, problem.up[0]) for name in names])
        return loads.Loads(
            np.array([standing.batches.get(name, 0) for name in names]),
            np.abs(bits[:, None] - problem.up).argmin(axis=1),
            int(np.abs(standing.down_bits - problem.down).argmin()),
        )

    def _worker(self, history: History) -> loads.Worker:
        rests, answered = history.times(0, 0, 0)
        seen = np.sort(rests[answered])
        knots = seen[np.unique(np.linspace(0, len(seen) - 1, KNOTS).round().astype(int))]
        # Beyond its slowest answer the curve is the fit's, whose scale may be anything.
        beyond = knots[-1] + np.geomspace(1e-4, max(self.config.cluster.max_deadline, 1e-3), 2 * KNOTS)
        knots = np.concatenate([knots, beyond])
        late = late_curve(rests, answered, knots, self.config.cluster.latency_model)
        return loads.Worker(history.pace.slopes, knots, late)
