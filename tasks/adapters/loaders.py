"""Take a DataLoader apart into what a task needs: the samples, the collator and the batch size."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch.utils import data

from ...common.errors import Unsupported

WHOLE_DATA = (data.SequentialSampler, data.RandomSampler)
ORDER_ONLY = "LengthGroupedSampler"  # of transformers


class Weighted(data.Dataset[Any]):
    """A data set behind a WeightedRandomSampler: each read is a draw by the weights, whatever its index."""

    def __init__(self, dataset: Any, sampler: data.WeightedRandomSampler) -> None:
        self._dataset, self._length, self._sums = dataset, len(sampler), sampler.weights.cumsum(0)

    def __len__(self) -> int:
        return self._length

    def __getitem__(self, index: int) -> Any:
        if index >= self._length:
            raise IndexError(index)
        point = torch.rand((), dtype=torch.float64) * self._sums[-1]
        return self._dataset[int(torch.searchsorted(self._sums, point, right=True))]


@dataclass(frozen=True)
class TrainingData:
    """The training samples, and how the script's own trainer goes through them."""

    samples: Any
    collate: Callable[[Any], Any]
    batch_size: int
    batches: int  # in an epoch
    in_order: bool
    accumulation: int = 1
    devices: int = 1  # that each take their own batches

    @property
    def step_size(self) -> int:
        """The samples in one step of the optimizer."""
        return self.batch_size * self.accumulation * self.devices

    @property
    def steps(self) -> int:
        """In an epoch."""
        return math.ceil(self.batches / self.accumulation)

    @property
    def epoch_size(self) -> int:
        """The samples in an epoch."""
        drawn = self.batches * self.batch_size * self.devices
        whole = len(self.samples)
        return whole if 0 <= drawn - whole < self.batch_size * self.devices else drawn

    def limited(self, batches: int) -> "TrainingData":
        """With shorter epochs. A loader that does not shuffle then never reaches the later samples."""
        if batches >= self.batches:
            return self
        first = data.Subset(self.samples, range(batches * self.batch_size * self.devices))
        return replace(self, batches=batches, samples=first if self.in_order else self.samples)


def read_loader(loader: object, accumulation: int = 1, devices: int = 1) -> TrainingData:
    kind = type(loader).__name__
    if not isinstance(loader, data.DataLoader) or type(loader).__iter__ is not data.DataLoader.__iter__:
        raise Unsupported(
            f"the training data is a {kind}, and samples are drawn by index here. Give one plain DataLoader; "
            "ConcatDataset and StackDataset join several data sets."
        )
    if isinstance(loader.dataset, data.IterableDataset):
        raise Unsupported(
            f"the training data set, {type(loader.dataset).__name__}, is an IterableDataset, and samples are "
            "drawn by index here. Give one with len and indexing."
        )
    batches: Any = loader.batch_sampler
    plain = type(batches) is data.BatchSampler
    if not plain:
        what = "batch_size=None" if batches is None else f"the batch sampler {type(batches).__name__}"
        raise Unsupported(
            f"the training loader has {what}, and batches are put together here. Give it a batch_size."
        )
    samples = _samples(loader.dataset, batches.sampler)
    count = len(samples) if isinstance(batches.sampler, data.DistributedSampler) else len(batches.sampler)
    length = (math.floor if batches.drop_last else math.ceil)(math.ceil(count / devices) / batches.batch_size)
    if not length:
        raise Unsupported(f"the training loader gives no batch from its {count:,} samples.")
    in_order = isinstance(batches.sampler, data.SequentialSampler | list | tuple | range)
    return TrainingData(
        samples, loader.collate_fn, batches.batch_size, length, in_order, accumulation, devices
    )


def _samples(dataset: Any, sampler: Any) -> Any:
    kind = type(sampler)
    if kind in WHOLE_DATA and len(sampler.data_source) != len(dataset):
        return data.Subset(dataset, range(len(sampler.data_source)))
    if kind in (*WHOLE_DATA, data.DistributedSampler) or kind.__name__ == ORDER_ONLY:
        return dataset
    if kind in (data.SubsetRandomSampler, list, tuple, range):
        return data.Subset(dataset, [int(index) for index in getattr(sampler, "indices", sampler)])
    if kind is data.WeightedRandomSampler and sampler.replacement:
        return Weighted(dataset, sampler)
    how = " without replacement" if kind is data.WeightedRandomSampler else ""
    raise Unsupported(
        f"the training loader's sampler, {kind.__name__}{how}, cannot be reproduced, since each worker draws "
        "its own samples. Use shuffle=True, SubsetRandomSampler, or WeightedRandomSampler with replacement."
    )
