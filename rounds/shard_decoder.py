"""Sum the uploads of a round on local data, and account for the weight that each shard gets.

Where the sites' data differ, a late site leaves a hole that no other fills. So the master remembers M_i, a
running mean of each worker's uploads Q_i, and takes

    Σ_i share_i · M_i + Σ_arrived share_i / (1 − p_i) · (Q_i − M_i).

M_i is fixed before the round, so this is unbiased whatever it holds. A wrong p now only scales Q_i − M_i,
which is small on average. With M_i = 0 it is the paper's decoder.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch

from ..codec import Codec
from ..training.layout import Layout, unpack_flags
from ..training.upload import Upload
from ..training.zeros import clear_zeros
from .assignment import Assignment, RoundPlan
from .round import Arrival

STEP = 0.4  # of the way from M_i to each new upload
MAX_MEMORY_BYTES = 2**30  # for all the M_i; the workers beyond that have none


@dataclass
class _Term:
    """An upload, or a mean of some."""

    gradient: torch.Tensor  # times what the task's `mean_over` counted
    shards: dict[str, float]  # the weight of each in it
    used: list[bool]  # for each trainable tensor

    def move_towards(self, new: "_Term") -> None:
        self.gradient.lerp_(new.gradient, STEP)
        old, self.used = self.shards, new.used
        self.shards = {
            n: (1 - STEP) * old.get(n, 0.0) + STEP * new.shards.get(n, 0.0) for n in old | new.shards
        }


class Decoded(NamedTuple):
    """What went into the sum."""

    shards: dict[str, float]
    used: list[bool]


def _count(upload: Upload) -> float:
    return 1.0 if upload.count is None else upload.count


def _mixture(work: Assignment, plan: RoundPlan) -> dict[str, float]:
    return {
        name: part * plan.due[name] / work.share for name, part in zip(work.shards, work.weights, strict=True)
    }


class ShardDecoder:
    """The master's memory of the workers' uploads. A restart begins without it, which biases nothing."""

    def __init__(self, codec: Codec, layout: Layout, *, remembers: bool) -> None:
        self.codec, self.layout = codec, layout
        self._places = MAX_MEMORY_BYTES // (4 * layout.size) if remembers else 0
        self._means: dict[str, _Term] = {}
        self._counts: dict[str, float] = {}  # by `mean_over`, for each sample, smoothed likewise
        self._scratch = torch.empty(layout.size, dtype=torch.float32)

    def decode(self, plan: RoundPlan, counted: Sequence[Arrival], total: torch.Tensor) -> Decoded:
        """Leaves the estimate in `total`, and each arrival's weight in that arrival."""
        planned, weights = plan.assignments, plan.decoder([arrival.name for arrival in counted])
        by_need = sorted(planned, key=lambda name: -planned[name].share * (planned[name].p + 0.01))
        remembered = set(by_need[: self._places])
        self._means = {name: mean for name, mean in self._means.items() if name in remembered}
        shards, used = Counter[str](), [False] * len(self.layout.trainable)
        total.zero_()

        def add(term: _Term, weight: float) -> None:
            if abs(weight) > 1e-12:
                total.add_(term.gradient, alpha=weight)
                shards.update({name: weight * part for name, part in term.shards.items()})
                used[:] = map(max, used, term.used)

        for name, mean in sorted(self._means.items()):
            add(mean, planned[name].share - weights.get(name, 0.0))
        counts = {}
        for arrival in counted:
            assert arrival.upload
            name, new = arrival.name, self._term(arrival.upload, _mixture(planned[arrival.name], plan))
            arrival.weight, counts[name] = weights[name], _count(arrival.upload)
            add(new, arrival.weight)
            if name in self._means:
                self._means[name].move_towards(new)
            elif name in remembered:
                self._means[name] = _Term(new.gradient.clone(), new.shards, new.used)
        total /= self._mean_count(plan, counts)
        if not total.isfinite().all():  # an overflow must not last
            self._means.clear()
        return Decoded({name: shards.get(name, 0.0) for name in plan.due}, used)

    def _term(self, upload: Upload, shards: dict[str, float]) -> _Term:
        values = self._scratch.zero_().numpy()
        self.codec.accumulate(upload.payload, values, _count(upload))
        clear_zeros(values, [upload.zeros])
        return _Term(self._scratch, shards, unpack_flags(upload.used, len(self.layout.trainable)))

    def _mean_count(self, plan: RoundPlan, counts: dict[str, float]) -> float:
        """What the whole batch would have counted. A late site's usual count stands in for its own."""
        usual = {name: count for name, count in self._counts.items() if name in plan.assignments}
        self._counts = usual | {n: (1 - STEP) * usual.get(n, c) + STEP * c for n, c in counts.items()}
        shares = {name: plan.assignments[name].share for name in usual | counts}
        return sum(shares[name] * count for name, count in (usual | counts).items()) / sum(shares.values())
