"""The one class that a user writes."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import torch
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler
from torch.utils.data import default_collate


class Task(ABC):
    """A model, its data and its loss. Only the first three methods are required.

    The keys under `[task]` in the config, `name` aside, are the constructor's keyword arguments. The master
    and every worker each make one instance.
    """

    loader_threads = 0
    """Above 0, that many threads read the next round's samples while this round's gradient is computed."""

    @abstractmethod
    def model(self) -> torch.nn.Module:
        """A new model, of the same architecture on every machine. Its values come from the master."""

    @abstractmethod
    def dataset(self) -> Any:
        """The training samples: anything with `len` and indexing, in the same order on every machine."""

    @abstractmethod
    def loss(self, model: torch.nn.Module, batch: Any) -> torch.Tensor:
        """The mean loss over the batch."""

    def mean_over(self, batch: Any) -> float | torch.Tensor | None:
        """What `loss` divides by, such as the number of tokens that count. By default, the samples."""
        return None

    def evaluate(self, model: torch.nn.Module) -> dict[str, float | None]:
        """Named scores, such as {"accuracy": 0.97}. Runs on the master, in eval mode, without gradients."""
        return {}

    def collate(self, samples: list[Any]) -> Any:
        """Make a batch from samples, as a DataLoader's `collate_fn` does."""
        return default_collate(samples)

    def initialize(self, model: torch.nn.Module) -> None:  # noqa: B027
        """Load starting weights into the model. Runs on the master alone, so workers need no copy of them."""

    def optimizer(self, model: torch.nn.Module) -> Optimizer | Sequence[Optimizer] | None:
        """An optimizer, or a list of them, to use instead of the one that `[train]` describes."""
        return None

    def scheduler(self, optimizer: Any) -> LRScheduler | Sequence[LRScheduler] | None:
        """A schedule, or a list of them, to use instead of that of `[train]`. Each steps once a round."""
        return None
