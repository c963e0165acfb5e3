"""Decide which sample goes to which shard. The answer depends on no seed, machine or library version."""

import hashlib
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from itertools import accumulate, pairwise

from ...common.errors import InputError

MIN_SAMPLES = 2  # a run refuses a shard with fewer


@dataclass(frozen=True)
class Division:
    """How to divide the samples: the shards' relative sizes, and whether to keep each label together."""

    sizes: Sequence[Fraction]
    by_label: bool = False

    def edges(self, count: int) -> list[int]:
        """Where each shard starts in a row of `count` samples, and where the last ends.

        >>> Division([Fraction(5), Fraction(3), Fraction(2)]).edges(21)
        [0, 10, 17, 21]
        """
        total = sum(self.sizes)
        edges = [0, *(round(count * before / total) for before in accumulate(self.sizes))]
        for number, (start, end) in enumerate(pairwise(edges), start=1):
            if end - start < MIN_SAMPLES:
                raise InputError(
                    f"shard {number} would get {end - start} of the {count:,} training samples, and needs "
                    f"{MIN_SAMPLES}. Ask for fewer --shards, or for more equal --sizes."
                )
        return edges

    def deal(self, labels: Sequence[int | None]) -> list[list[int]]:
        """Each shard's samples, as ascending indices. Those without a label are spread over all shards.

        The samples are put in a row, and each shard takes a run of it. By label, the row is sorted by label.
        Otherwise each label's samples are shuffled and spaced evenly along it.

        >>> Division([Fraction(1), Fraction(2)], by_label=True).deal([1, 0, 2, 1, 0, 2])
        [[1, 4], [0, 2, 3, 5]]
        """
        order = sorted(range(len(labels)), key=_scrambled)
        groups = labels
        if self.by_label:
            order.sort(key=lambda index: labels[index] or 0)
            groups = [None if label is None else 0 for label in labels]
        totals, seen = Counter(groups), Counter[int | None]()
        places = {}
        for index in order:
            group = groups[index]
            places[index] = (seen[group] + 0.5) / totals[group]
            seen[group] += 1
        order.sort(key=places.__getitem__)
        return [sorted(order[start:end]) for start, end in pairwise(self.edges(len(labels)))]


def _scrambled(index: int) -> bytes:
    return hashlib.blake2b(index.to_bytes(8), digest_size=8).digest()
