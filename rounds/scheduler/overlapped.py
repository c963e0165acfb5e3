"""The overlapped round: each worker's weight and how much work it holds, and the deadline.

Every worker draws from all the partitions, α_ij = share_i. By Theorem 1 that is as good as the sparse α, and
no partition's weight then depends on who is slow, or on how well a speed was estimated.
"""

import math
from collections.abc import Collection
from dataclasses import replace

import numpy as np

from ...planner import code
from ...training.work import MAX_UNCOUNTED
from ..assignment import RoundPlan
from .loads import FREE, Loads, Machines
from .lockstep import Conditions, LockstepPlanner

SPARE_ASSIGNMENTS = 3  # so that a worker goes on while a round waits for those that stall
STALL_LAG = 3  # how much more than the planned lag an upload may have, unless the user set the limit
DEADLINE_CYCLES = 3  # an automatic deadline only guards against a stop, so it is this many slowest responses
MIN_DEADLINE = 1.0
MAX_LATE_FACTOR = 2.0  # for 1 / (1 − p); with this α a smaller weight shortens the step, and biases nothing


def plan_overlap(
    names: list[str],
    loads: Loads,
    machines: Machines,
    lockstep: LockstepPlanner,
    given: Conditions,
    max_lag: float,
) -> RoundPlan:
    """Workers that cannot compute ahead take part in lockstep, beside the others."""
    team, cluster = np.flatnonzero(loads.batches), lockstep.config.cluster
    batches, bits = loads.batches[team], loads.bits[team]
    samples, cycles = loads.samples[team], loads.cycles[team]
    deadline = min(max(DEADLINE_CYCLES * cycles.max(), MIN_DEADLINE, given.shortest), cluster.max_deadline)
    given = replace(given, deadline=float(deadline) if cluster.deadline == "auto" else cluster.deadline)
    bits = bits if lockstep.variance.codec.finest else np.round(bits)
    draft = lockstep.draft([names[i] for i in team], batches, bits, given)

    # The paper's cost, where mini-batch noise outweighs the rest, is in proportion to (1 + φ) / samples.
    shares = code.shares((1 + np.array([lockstep.variance.at(each) for each in bits])) / samples)
    lags, uploads_a_round, free = cycles / loads.seconds, samples / batches, loads.lag == FREE
    assignments, weights = {}, {}
    for i, name in enumerate(draft.names):
        work = draft.assignment(i, np.full(len(lockstep.sizes), shares[i]), shares[i])
        if machines.overlaps[team[i]]:
            depth = (
                math.ceil(lags[i] * uploads_a_round[i]) + SPARE_ASSIGNMENTS if free else int(loads.lag) + 1
            )
            work = replace(
                work, depth=min(depth, MAX_UNCOUNTED), weight=float(shares[i] / uploads_a_round[i]), p=0.0
            )
        assignments[name], weights[name] = work, work.share / max(1 - work.p, 1 / MAX_LATE_FACTOR)

    def decoder(arrived: Collection[str]) -> dict[str, float]:
        return {name: weights[name] for name in arrived}

    utility = float((1 / code.costs(0.0, draft.phi)).sum())
    limit = math.ceil(lags.max()) + STALL_LAG if max_lag == math.inf else int(max_lag)
    return RoundPlan(0, draft.deadline, assignments, {}, loads.down_bits, utility, decoder, limit, free)
