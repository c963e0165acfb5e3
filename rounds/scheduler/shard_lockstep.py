"""The paper's round over the shards that each worker holds: its deadline, bits and code."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ...planner import code
from ...planner.code import FloatArray, IntArray
from ...planner.deadline import best_deadline, candidates
from ...planner.holdings import Holdings, allocate_bits, cover, rough_variance
from ..assignment import Assignment, RoundPlan
from .lockstep import NEVER_ON_TIME, Conditions, Draft, LockstepPlanner
from .timings import MIN_RESPONSES

MIN_CHANCE = 0.1  # that some holder of a shard is on time, which every deadline must leave


def _weights(weights: Mapping[str, float], arrived: Collection[str]) -> dict[str, float]:
    return {name: weights[name] for name in arrived}


def _mean_of_arrivals(shares: Mapping[str, float], arrived: Collection[str]) -> dict[str, float]:
    total = sum(shares[name] for name in arrived)
    return {name: shares[name] / total for name in arrived}


class ShardPlanner(LockstepPlanner):
    """The lockstep planner for local data. Tell it the holdings before each plan."""

    _held: Mapping[str, Sequence[str]]
    _samples: Mapping[str, int]  # of the shards that some worker holds
    _due: Mapping[str, float]  # of all shards

    def use(self, held: Mapping[str, Sequence[str]], samples: Mapping[str, int]) -> None:
        """Each worker's shards, in its own order, and every shard's size. A missing one is due nothing."""
        here = {name for shards in held.values() for name in shards}
        self._held, self._samples = held, {name: count for name, count in samples.items() if name in here}
        total = sum(self._samples.values())
        self._due = {name: self._samples.get(name, 0) / total for name in samples}
        self._columns = {name: j for j, name in enumerate(self._samples)}
        self.total = total if self.full else self.total

    def holdings(self, names: Sequence[str]) -> Holdings:
        columns = [[self._columns[s] for s in self._held[name] if s in self._columns] for name in names]
        return Holdings.of(columns, list(self._samples.values()))

    def needed(self, doubtful: Collection[str], names: Sequence[str]) -> set[str]:
        """Those of the doubtful workers that hold a shard which none of the others does."""
        covered = {shard for name in names if name not in doubtful for shard in self._held[name]}
        return {name for name in doubtful if {*self._held[name]} & self._samples.keys() - covered}

    def over(self, name: str, parts: Mapping[str, float], work: Assignment) -> Assignment:
        """`work`, on these parts of this worker's shards."""
        places = [
            i for i, shard in enumerate(self._held[name]) if parts.get(shard) and shard in self._samples
        ]
        shards = tuple(self._held[name][i] for i in places)
        batch = sum(self._samples[shard] for shard in shards) if self.full else work.batch
        weights = tuple(parts[shard] for shard in shards)
        return replace(work, partitions=tuple(places), weights=weights, shards=shards, batch=batch)

    def is_too_short(self, draft: Draft, given: Conditions) -> bool:
        """Whether the deadline leaves some shard next to no chance."""
        times = np.array([draft.deadline])
        return not self.given_p and not self._has_chance(draft, self._late(draft, given, times))[0]

    def _late(self, draft: Draft, given: Conditions, times: FloatArray) -> FloatArray:
        """Nobody is judged by its first few responses."""
        known = np.array([len(self.timings[name]) >= MIN_RESPONSES for name in draft.names])
        return np.asarray(super()._late(draft, given, times) * known[:, None])

    def _has_chance(self, draft: Draft, late: FloatArray) -> FloatArray:
        all_late = np.log(np.maximum(late.T, 1e-300)) @ self.holdings(draft.names).held
        return np.asarray((all_late <= math.log(1 - MIN_CHANCE)).all(axis=1))

    def _deadline(self, draft: Draft, given: Conditions) -> float:
        cluster = self.config.cluster
        times = candidates(max(cluster.max_deadline, given.shortest))
        late, noise = self._late(draft, given, times), 0.0 if self.full else draft.noise
        variance = rough_variance(self.holdings(draft.names), code.costs(late.T, self._phi(draft), noise))[0]
        utility = self._has_chance(draft, late) / variance
        limits = {"overhead": given.step_seconds, "max_variance": cluster.max_variance}
        return max(best_deadline(times, late, utility, **limits), given.shortest)

    def _utility(self, draft: Draft) -> float:
        shares = cover(self.holdings(draft.names), draft.costs).sum(axis=1)
        return 1 / code.error_bound(draft.costs, shares)

    def _best_bits(self, draft: Draft) -> IntArray:
        widths, eta = self.variance.codec.widths, self._eta(draft.p, draft.bits)
        phi = eta * np.array([self.variance.at(bits) for bits in widths])
        costs = code.costs(draft.p[:, None], phi, draft.noise[:, None])
        spare = int(draft.bits.sum()) - widths[0] * len(costs)
        return widths[0] + allocate_bits(
            self.holdings(draft.names), costs, spare, self.config.coding.allocator
        )

    def _build(self, draft: Draft, down_bits: float, given: Conditions) -> RoundPlan:
        holdings, names = self.holdings(draft.names), list(self._samples)
        baseline = self.config.coding.scheme == "mean"
        alpha = cover(holdings, np.ones(len(draft.names)) if baseline else draft.costs)
        shares, assignments = alpha.sum(axis=1), {}
        for i in np.flatnonzero(shares).tolist():
            row = slice(alpha.indptr[i], alpha.indptr[i + 1])
            covered = zip(alpha.indices[row], alpha.data[row], strict=True)
            parts = {names[j]: float(weight / holdings.due[j]) for j, weight in covered}
            work = draft.assignment(i, np.ones(0), shares[i])
            assignments[draft.names[i]] = self.over(draft.names[i], parts, work)

        # Only a worker that fails outright is less likely than MIN_CHANCE to deliver all that it holds.
        most = math.inf if self.given_p else holdings.held @ holdings.due / MIN_CHANCE
        weights = shares if baseline else np.minimum(shares / np.maximum(1 - draft.p, 1e-12), most)
        by_name = dict(zip(draft.names, weights.tolist(), strict=True))
        decoder = partial(_mean_of_arrivals if baseline else _weights, by_name)
        utility = 1 / code.error_bound(code.costs(draft.p, draft.phi), shares)
        left_out = {name: NEVER_ON_TIME for name in draft.names if name not in assignments}
        return RoundPlan(
            0, draft.deadline, assignments, {}, down_bits, utility, decoder, left_out=left_out, due=self._due
        )
