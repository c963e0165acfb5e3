"""Choose everyone's batch and upload width, and the update's width, for the most progress per second.

The price of a plan is a round's expected length times (1 + 1/S) times the cost of a narrow update. For each
time that the workers could aim at, and each width of the update, every worker takes its best upload width,
and the samples go where they add most utility. The cheapest of those plans wins.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...planner.code import FloatArray, IntArray, costs
from ...planner.deadline import expected_length
from ...planner.latency import BoolArray
from ...planner.pace import COMPUTE, DOWN, UP

TARGETS = 36
BATCHES = 36
SMALLEST, LARGEST = 1 / 16, 8  # of an even batch
STEPS = np.arange(1, 25) / 24  # of the deadline, for a round's expected length
WORTH_CHANGING = 0.95  # of the standing plan's price
TEAMS = (1, 2, 3, 4, 6, 8)  # how many of the quickest may be tried alone
WORTH_IDLING, JITTER = 0.1, 0.01  # they must save this part of the price, and these seconds


@dataclass(frozen=True)
class Worker:
    """Its time is a random rest, plus `slopes` times its load."""

    slopes: FloatArray  # (3,)
    rests: FloatArray  # rising seconds, from its quickest answer on
    late: FloatArray  # P(rest > each of them)

    def chance_late(self, seconds: FloatArray) -> FloatArray:
        """With this much time left over from its load."""
        return np.asarray(np.interp(seconds, self.rests, self.late, left=1.0))


@dataclass(frozen=True)
class Loads:
    batches: IntArray  # 0 for a worker that could not be on time, or is not worth waiting for
    up: IntArray  # each one's place in `Problem.up`
    down: int  # the place in `Problem.down`


class _Offer(NamedTuple):
    loads: Loads
    price: float


@dataclass(frozen=True)
class Problem:
    workers: Sequence[Worker]
    total: int  # the batch
    min_batch: int
    nu: float
    up: FloatArray  # the widths on offer, widest first
    phi: FloatArray  # the error at each
    down: FloatArray
    down_cost: FloatArray  # the factor on the rounds needed, at each of `down`
    deadline: float | None  # None: it will be chosen to suit
    longest: float  # of those
    overhead: float
    max_variance: float
    sideline: bool = False  # whether workers that could be on time may be left out

    def solve(self, standing: Loads | None) -> tuple[Loads, float]:
        """The loads, and how many times their least variance the deadline may still allow.

        The `standing` ones stay unless they have become clearly worse, so that the plan settles.
        """
        everyone, limit = self._cheapest(None)
        best = min([everyone, *self._without_stragglers(everyone, limit)], key=lambda offer: offer.price)
        chosen = best.loads
        if standing:
            prices, variances = self._prices_of(standing, self._deadlines)
            prices = np.where(variances * WORTH_CHANGING <= limit, prices, np.inf)
            price, deadline = prices.min(), self._deadlines[prices.argmin()]
            if (
                price * WORTH_CHANGING <= best.price
                and self._feasible(standing, deadline)
                and (self._complete(standing, deadline) or self._saves(price, everyone.price, 0.5))
            ):
                chosen = standing
        least = float(self._prices_of(chosen, np.array([self.longest]))[1].min())
        return chosen, float(np.clip(limit / least, 1, self.max_variance))

    def _cheapest(self, limit: float | None) -> tuple[_Offer, float]:
        """Within a `limit` on the variance, which is returned. With None it follows from the least here."""
        batches, up = self._best_for(self._targets)  # (k, D, T)
        price, variance = self._price(batches, up, np.arange(len(self.down))[:, None], self._deadlines)
        limit = limit or float(variance.min() * self.max_variance)
        price = np.where(variance <= limit, price, np.inf)
        d, t = np.unravel_index(price.argmin(), price.shape)
        return _Offer(Loads(self._whole(batches[:, d, t]), up[:, d, t], int(d)), float(price[d, t])), limit

    def _without_stragglers(self, everyone: _Offer, limit: float) -> Iterator[_Offer]:
        """Plans for the quickest few alone, where those are clearly cheaper.

        A round lasts until its deadline while anyone with work is missing, however little that one adds.
        Among many workers somebody always is, so only small teams gain.
        """
        k = len(self.workers)
        order = np.argsort([self._usual_time(worker, 0.2, -1) for worker in self.workers], kind="stable")
        for size in TEAMS if self.sideline else ():
            if k <= size * LARGEST and size < np.count_nonzero(everyone.loads.batches):
                team = order[:size]
                offer, _ = replace(self, workers=[self.workers[i] for i in team])._cheapest(limit)
                if self._saves(offer.price, everyone.price, 1):
                    batches, up = np.zeros(k, np.int64), np.zeros(k, np.int64)
                    batches[team], up[team] = offer.loads.batches, offer.loads.up
                    yield _Offer(Loads(batches, up, offer.loads.down), offer.price)

    def _saves(self, price: float, usual: float, margin: float) -> bool:
        """Whether it is worth idling workers that could be on time."""
        return self.sideline and usual - price >= margin * max(WORTH_IDLING * usual, JITTER)

    @cached_property
    def _deadlines(self) -> FloatArray:
        return np.full_like(self._targets, self.deadline) if self.deadline else self._targets

    def _usual_time(self, worker: Worker, late: float, width: int) -> float:
        """The time that it passes with the chance `late`, on an even batch."""
        even = self.total / len(self.workers)
        return float(np.interp(-late, -worker.late, worker.rests) + self._load(worker, even, width, width))

    @cached_property
    def _sizes(self) -> FloatArray:
        even = self.total / len(self.workers)
        return np.geomspace(max(self.min_batch, even * SMALLEST), min(self.total, even * LARGEST), BATCHES)

    def _load(
        self, worker: Worker, batch: FloatArray | float, up: IntArray | int, down: IntArray | int
    ) -> FloatArray:
        slopes = worker.slopes
        return np.asarray(slopes[COMPUTE] * batch + slopes[UP] * self.up[up] + slopes[DOWN] * self.down[down])

    @cached_property
    def _targets(self) -> FloatArray:
        soonest = min(float(w.rests[0] + self._load(w, self._sizes[0], -1, -1)) for w in self.workers)
        latest = max(self._usual_time(worker, 0.02, 0) for worker in self.workers)
        latest = min(1.2 * max(latest, 1e-4), self.deadline or self.longest)
        return np.geomspace(np.clip(soonest, latest / 1000, latest), latest, TARGETS)

    def _best_for(self, targets: FloatArray) -> tuple[FloatArray, IntArray]:
        sizes, k = self._sizes, len(self.workers)
        down, up = np.arange(len(self.down))[:, None, None, None], np.arange(len(self.up))
        utility = np.empty((k, len(self.down), len(targets), BATCHES))
        width = np.empty(utility.shape, dtype=np.int64)
        for i, worker in enumerate(self.workers):
            late = worker.chance_late(targets[:, None, None] - self._load(worker, sizes[:, None], up, down))
            each = 1 / costs(late, self.phi, self.nu / sizes[:, None])  # (D, T, B, Z)
            utility[i], width[i] = (
                each.max(axis=-1),
                np.where(each.any(axis=-1), each.argmax(axis=-1), up[-1]),
            )

        able: BoolArray = utility[..., 0] > 0
        if self.deadline:  # it is the user's, and whoever can make it takes part
            able |= np.array([self._can(worker, self.deadline, -1) > 0 for worker in self.workers])[
                :, None, None
            ]
        # The price of a sample at which the workers just take them all.
        high = (utility / sizes).max(axis=(0, 3)) + 1e-300
        low = high * 1e-4
        for _ in range(10):
            middle = np.sqrt(low) * np.sqrt(high)
            enough = (sizes[(utility - middle[..., None] * sizes).argmax(axis=-1)] * able).sum(
                axis=0
            ) >= self.total
            low, high = np.where(enough, middle, low), np.where(enough, high, middle)
        taken = (utility - low[..., None] * sizes).argmax(axis=-1)
        batches = sizes[taken] * (able | ~able.any(axis=0))
        return batches * self.total / batches.sum(axis=0), np.take_along_axis(width, taken[..., None], -1)[
            ..., 0
        ]

    def _price(
        self, batches: FloatArray, up: IntArray, down: IntArray | int, deadlines: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """Also the variance 1/S, times `down_cost`. Axis 0 of `batches` and `up` is the workers."""
        # A generous deadline is far beyond the answers, so most of the points go where those are.
        span = np.minimum(deadlines, self._targets[-1])[..., None]
        times = np.concatenate([span * STEPS, span * (deadlines[..., None] / span) ** STEPS[3::4]], axis=-1)
        utility, all_in = np.zeros(1), np.ones(1)
        for worker, batch, width in zip(self.workers, batches, up, strict=True):
            load, there = self._load(worker, batch, width, down), batch > 0
            noise = self.nu / np.maximum(batch, 1e-9)
            utility = utility + there / costs(worker.chance_late(deadlines - load), self.phi[width], noise)
            all_in = all_in * (1 - there[..., None] * worker.chance_late(times - load[..., None]))
        length = expected_length(times, 1 - all_in)[..., -1]
        variance = self.down_cost[down] / np.maximum(utility, 1e-30)
        return (self.overhead + length) * (self.down_cost[down] + variance), variance

    def _prices_of(self, loads: Loads, deadlines: FloatArray) -> tuple[FloatArray, FloatArray]:
        return self._price(
            loads.batches[:, None].astype(np.float64), loads.up[:, None], loads.down, deadlines
        )

    def _can(self, worker: Worker, deadline: float, down: int) -> float:
        """Its chance of being on time with the least load."""
        return 1 - float(worker.chance_late(deadline - self._load(worker, self._sizes[0], -1, down)))

    def _feasible(self, loads: Loads, deadline: float) -> bool:
        """Whether all who have work can do it in time. A batch that is thrown away would lower the price."""
        return all(
            worker.chance_late(deadline - self._load(worker, batch, up, loads.down)) < 1
            for worker, batch, up in zip(self.workers, loads.batches, loads.up, strict=True)
            if batch
        )

    def _complete(self, loads: Loads, deadline: float) -> bool:
        """Whether all who could easily be on time have work. The price hardly moves for one of many."""
        return all(
            self._can(worker, deadline, loads.down) <= (0.0 if self.deadline else 0.5)
            for worker, batch in zip(self.workers, loads.batches, strict=True)
            if not batch
        )

    def _whole(self, batches: FloatArray) -> IntArray:
        """Whole batches with the same total, none of them too small to use."""
        there = batches > 0
        extra = np.maximum(batches - self.min_batch, 1e-9) * there
        spare = self.total - self.min_batch * int(there.sum())
        edges = np.round(np.cumsum(extra) / extra.sum() * spare)
        return np.asarray(np.diff(edges, prepend=0) + self.min_batch * there, dtype=np.int64)
