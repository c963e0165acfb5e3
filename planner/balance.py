"""Split shards among their holders for the least Σ_i share_i² / u_i, by repeated minimum cuts.

At the optimum the workers fall into groups. A group covers its own shards, of total weight W, and its
workers' shares are in proportion to their utilities: share_i = u_i W / U, as in Theorem 1. So take each
connected set of workers and shards for a group, and ask a maximum flow whether those shares can be met. If
not, the minimum cut names the workers that must carry more. They give up every shard that another worker
holds, and the two sides are solved again. This is Fujishige's decomposition algorithm, with one flow for all
the groups of a level.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array
from scipy.sparse.csgraph import breadth_first_order, connected_components, maximum_flow

from .code import FloatArray, IntArray
from .latency import BoolArray

UNITS = 2**30  # a group's weight in a flow, since SciPy's capacities are int32
SLIVER_UNITS = 16  # a flow this small is taken for rounding
UNLIMITED = 2**31 - 1


def balance(
    workers: IntArray, shards: IntArray, utilities: FloatArray, due: FloatArray
) -> tuple[FloatArray, IntArray]:
    """The fraction of its shard that each (worker, shard) pair covers, and a label for each worker's group.

    The pairs are sorted by worker, and their utilities and weights are positive. A shard's fractions sum
    to 1. A share is within about 10⁻⁸ of its group's weight of the exact one, so a smaller share may be 0.
    """
    k, m = len(utilities), len(due)
    parts = np.zeros(len(workers))  # in proportion to the fractions, within each shard
    groups = np.arange(k)
    pending = np.arange(len(workers))
    while len(pending):
        i, j = workers[pending], shards[pending]
        count, labels = connected_components(_graph(i, k + j, np.ones(len(i)), k + m), directed=False)
        groups[i] = groups.max() + 1 + labels[i]
        present = np.bincount(np.concatenate([i, k + j]), minlength=k + m) > 0

        # Where all of a group hold all of its shards, each shard is split as the whole is.
        sizes = [np.bincount(labels[side], present[side], count) for side in (slice(k), slice(k, None))]
        complete = (np.bincount(labels[i], minlength=count) == sizes[0] * sizes[1])[labels[i]]
        parts[pending[complete]] = utilities[i[complete]]
        if complete.all():
            break
        pending, i, j = pending[~complete], i[~complete], j[~complete]

        supply, room = _capacities(labels, _only(utilities, i), _only(due, j))
        flow, overloaded = _flow_and_cut(i, j, supply, room)
        is_cut = np.bincount(labels[overloaded], minlength=count)[labels[i]] > 0
        is_sliver = (flow <= SLIVER_UNITS) & (flow * np.bincount(j)[j] < supply[j])
        parts[pending] = np.where(is_cut | is_sliver, 0, flow)
        pending = pending[is_cut & (overloaded[i] == overloaded[k + j])]
    totals = np.bincount(shards, parts)
    return parts / totals[shards], groups


def _only(values: FloatArray, places: IntArray) -> FloatArray:
    """The values at `places`, and 0 elsewhere."""
    kept = np.zeros_like(values)
    kept[places] = values[places]
    return kept


def _capacities(labels: IntArray, utilities: FloatArray, due: FloatArray) -> tuple[IntArray, IntArray]:
    """Each shard's weight and each worker's share in whole units, with equal totals in every group."""
    of_worker, of_shard = labels[: len(utilities)], labels[len(utilities) :]

    def fractions(values: FloatArray, group: IntArray) -> FloatArray:
        totals = np.bincount(group, values)[group]
        result: FloatArray = np.divide(values, totals, out=np.zeros_like(values), where=values > 0)
        return result

    supply = np.ceil(UNITS * fractions(due, of_shard))
    # Rounding up a very costly worker's share to one unit could multiply the variance.
    utilities = np.where(UNITS * fractions(utilities, of_worker) < 1, 0.0, utilities)
    exact = fractions(utilities, of_worker) * np.bincount(of_shard, supply, len(labels))[of_worker]
    order = np.argsort(of_worker, kind="stable")
    rest, room = np.modf(exact)
    room[order] += np.diff(np.round(np.cumsum(rest[order])), prepend=0)
    return supply.astype(np.int64), room.astype(np.int64)


def _flow_and_cut(i: IntArray, j: IntArray, supply: IntArray, room: IntArray) -> tuple[IntArray, BoolArray]:
    """A maximum flow from shards j to workers i, and which workers, then shards, the rest can reach."""
    k, m = len(room), len(supply)
    source, sink = k + m, k + m + 1
    takers, givers = np.flatnonzero(room), np.flatnonzero(supply)
    tails = np.concatenate([takers, k + j, np.full(len(givers), source)])
    heads = np.concatenate([np.full(len(takers), sink), i, k + givers])
    capacities = np.concatenate([room[takers], np.full(len(i), UNLIMITED), supply[givers]]).astype(np.int32)
    flows = maximum_flow(_graph(tails, heads, capacities, sink + 1), source, sink).flow
    flow = np.asarray(flows[k + j, i], dtype=np.int64).ravel()

    reached = np.zeros(source + 1, dtype=bool)
    unplaced, used = np.flatnonzero(np.bincount(j, flow, m) < supply), flow > 0
    if len(unplaced):
        tails = np.concatenate([i[used], k + j, np.full(len(unplaced), source)])
        heads = np.concatenate([k + j[used], i, k + unplaced])
        residual = _graph(tails, heads, np.ones(len(tails)), source + 1)
        reached[breadth_first_order(residual, source, return_predecessors=False)] = True
    return flow, reached[:source]


def _graph(tails: IntArray, heads: IntArray, weights: NDArray[np.generic], nodes: int) -> csr_array:
    """A directed graph. SciPy takes several times as long to build one from coordinates."""
    order = np.argsort(tails, kind="stable")
    starts = np.searchsorted(tails[order], np.arange(nodes + 1)).astype(np.int32)
    return csr_array((weights[order], heads[order].astype(np.int32), starts), shape=(nodes, nodes))
