"""Cut the data into partitions, and turn an assignment into weighted batches of sample indices.

Whatever the plan, and whether or not the partitions are of one size, each sample's expected weight in the
master's estimate is 1/N.
"""

from collections.abc import Iterator, Sequence
from itertools import chain

import numpy as np

from ..common.errors import InputError
from ..planner.code import IntArray
from .config import Config
from .seeds import SeedUse, derive
from .work import Work

DEFAULT_PARTITIONS = 64
FULL_MICRO_BATCH = 1024  # a full gradient may cover more samples than memory holds


def partition_sizes(config: Config, samples: int, min_batch: int) -> IntArray:
    most = samples // min_batch if config.train.batch_size == "full" else samples
    count = config.coding.partitions or max(1, min(DEFAULT_PARTITIONS, most))
    if count > most:
        raise InputError(f"coding.partitions is {count:,}, and {samples:,} samples fill at most {most:,}.")
    return np.diff(np.arange(count + 1, dtype=np.int64) * samples // count)


class Sampler:
    """The order of the data and its partitions, from which batches are drawn.

    With `shard_sizes`, the partitions are a worker's own shards.
    """

    def __init__(
        self,
        config: Config,
        samples: int,
        min_batch: int,
        micro_batch: int | None = None,
        shard_sizes: Sequence[int] = (),
    ) -> None:
        self.local = bool(shard_sizes)
        self.sizes = np.array(shard_sizes) if self.local else partition_sizes(config, samples, min_batch)
        self.starts = np.cumsum(self.sizes) - self.sizes
        self.samples, self._order = samples, None
        if config.coding.shuffle and not self.local:
            # The legacy generator, because NumPy promises the same stream from it in every version.
            shuffler = np.random.RandomState(derive(config.train.seed, SeedUse.SHUFFLE) % 2**32)
            self._order = shuffler.permutation(samples)
        self.full = config.train.batch_size == "full"
        self.min_batch = min_batch
        self.rank, self.ranks = 0, 1  # the ranks of a site deal the micro-batches out in turn
        self.micro_batch = micro_batch or (FULL_MICRO_BATCH if self.full else None)

    def batches(self, work: Work) -> list[tuple[IntArray, float]]:
        """Pairs of sample indices and a weight. The worker sends the gradient of Σ weight · mean loss.

        Its expectation is (1/Y) Σ_j α_j (n |D_j| / N) ḡ_j, where Y = Σ_j α_j and ḡ_j is the mean
        gradient over partition j. For shards it is the mean of the ḡ_j, weighted by α_j |D_j|.
        """
        held, alpha = np.array(work.partitions), np.array(work.weights)
        weights = alpha / alpha.sum() * self.sizes[held] / self.sizes.mean()
        if self.local:
            weights /= weights.sum()
        if self.full:
            batches = [self._samples_at(self.starts[j] + np.arange(int(self.sizes[j]))) for j in held]
        else:
            batches, weights = [self.draw(work)], weights.sum(keepdims=True)
        parts = list(chain.from_iterable(map(self._split, batches, weights)))
        return parts[self.rank :: self.ranks]

    def draw(self, work: Work) -> IntArray:
        """Each sample is drawn with a chance in proportion to its partition's α, with replacement.

        The seed fixes a stream of candidates from all the data, and α only decides which to keep. So a
        small change of plan changes few of the samples, and those read ahead under the old plan stay useful.
        """
        keep = np.zeros(len(self.sizes))
        keep[list(work.partitions)] = np.array(work.weights) / max(work.weights)
        rng = np.random.default_rng(derive(work.seed, SeedUse.SAMPLES))
        kept, count, block = [], 0, 1024
        while count < work.batch:
            places = rng.integers(self.samples, size=block)
            partitions = np.searchsorted(self.starts, places, side="right") - 1
            kept.append(places[rng.random(block) < keep[partitions]])
            count, block = count + len(kept[-1]), min(2 * block, 2**20)
        places = np.concatenate(kept)[: work.batch]
        if self.local and len(places) > 1 and (places == places[0]).all():
            places[-1] = self._another(int(places[0]), rng)  # or the upload would be about one sample
        return self._samples_at(places)

    def _another(self, place: int, rng: np.random.Generator) -> int:
        """Any other sample of the same shard, which keeps every sample's chance as it was."""
        shard = np.searchsorted(self.starts, place, side="right") - 1
        start, size = int(self.starts[shard]), int(self.sizes[shard])
        return start + (place - start + int(rng.integers(1, size))) % size

    def _samples_at(self, places: IntArray) -> IntArray:
        return np.asarray(places if self._order is None else self._order[places], dtype=np.int64)

    def _split(self, indices: IntArray, weight: float) -> Iterator[tuple[IntArray, float]]:
        """Near-equal micro-batches, none of them below the model's smallest usable batch."""
        wanted = self.ranks * -(-len(indices) // (self.ranks * (self.micro_batch or len(indices))))
        for part in np.array_split(indices, max(1, min(wanted, len(indices) // self.min_batch))):
            yield part, float(weight) * len(part) / len(indices)
