"""Build a task's model and data set the same way on every machine."""

import os
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import torch
from torch import nn
from torch.utils.data import Dataset, IterableDataset

from ..codec.parallel import use_threads
from ..common.cores import usable_cores
from ..common.errors import InputError, is_out_of_memory
from ..common.text import byte_size
from ..tasks import Task
from ..tasks.internal import InternalTask, Role, findings_of
from ..tasks.loading import users_code
from .config import Config
from .layout import Layout
from .seeds import SeedUse, derive, seed_globals


@dataclass(frozen=True)
class Setup:
    """A task with its model and data set built."""

    task: Task
    model: nn.Module
    layout: Layout
    dataset: Any  # None on a master, if the data is local
    samples: int
    in_eval_mode: list[str]  # the modules that `model()` left so
    local: bool = False  # nothing about a sample may leave this machine
    shard_sizes: tuple[int, ...] = ()  # of a worker's own shards, which the data set has end to end

    def floor(self, config: Config) -> float:
        """The least fraction of the mean bits that a block gets. Only plain SGD weighs all error alike."""
        plain = config.train.optimizer == "sgd" and type(self.task).optimizer is Task.optimizer
        return 0.0 if plain else 0.5


def threads_each(processes: int) -> int:
    """For so many processes that share what this one may use."""
    return max(1, min(torch.get_num_threads(), usable_cores()) // processes)


def set_threads(wanted: int | None = None) -> None:
    """What the user asks for, by flag or by OMP_NUM_THREADS; or else no more than this process may use."""
    if wanted or "OMP_NUM_THREADS" not in os.environ:
        torch.set_num_threads(wanted or threads_each(processes=1))
    use_threads(torch.get_num_threads())


def check_device(device: str) -> None:
    try:
        torch.zeros(1, device=device).cpu()
    except Exception as error:
        raise InputError(f'--device "{device}" is not usable: {str(error).splitlines()[0]}') from None


def new_model(task: Task, config: Config) -> nn.Module:
    seed_globals(config.train.seed)
    with users_code("the task's model()"):
        model = task.model()
    if not isinstance(model, nn.Module):
        raise InputError(f"the task's model() returned {type(model).__name__}, not a torch.nn.Module.")
    for buffer in model.buffers():
        if not nn.parameter.is_lazy(buffer) and buffer.layout == torch.strided and 0 in buffer.stride():
            buffer.data = buffer.contiguous()  # an expanded tensor cannot be written to
    return model


def _on_device(model: nn.Module, device: str) -> nn.Module:
    try:
        return model.to(device)
    except Exception as error:
        if not is_out_of_memory(error):
            raise
        size = byte_size(sum(parameter.nbytes for parameter in model.parameters()))
        raise InputError(
            f'the model\'s weights take {size}, and do not fit on --device "{device}". Free that device, or '
            "choose another device or a smaller model."
        ) from None


def eval_modules(model: nn.Module) -> list[str]:
    return [name for name, module in model.named_modules() if not module.training]


def set_modes(model: nn.Module, in_eval_mode: Collection[str]) -> None:
    """Through `train`, in which a module may drop its caches, or keep a part of itself in eval mode."""
    model.train()
    for name, module in model.named_modules():
        if name in in_eval_mode:
            module.training = False


def model_to_train(task: Task, config: Config, device: str = "cpu") -> tuple[nn.Module, list[str]]:
    """With the modules that stay in eval mode. Hugging Face's libraries return every model in eval mode."""
    model = _on_device(new_model(task, config), device)
    for module in model.modules():
        loaded = hasattr(module, "save_pretrained") and not module.training
        if loaded and any(parameter.requires_grad for parameter in module.parameters()):
            module.train()
    in_eval_mode = eval_modules(model)
    set_modes(model, set(in_eval_mode))
    return model, in_eval_mode


def call_dataset(task: Task, config: Config) -> Any:
    seed_globals(derive(config.train.seed, SeedUse.SAMPLES))  # a random split comes out the same everywhere
    with users_code("the task's dataset()"):
        return task.dataset()


def check_indexed(dataset: Any) -> None:
    indexed = getattr(type(dataset), "__getitem__", Dataset.__getitem__) is not Dataset.__getitem__
    if not (indexed and hasattr(dataset, "__len__")):
        kind = ", an IterableDataset" if isinstance(dataset, IterableDataset) else ""
        raise InputError(
            f"the task's dataset() returned {type(dataset).__name__}{kind}, which lacks len or indexing. "
            'Return the data set itself, not a loader. An IterableDataset needs cluster.data = "local".'
        )


def new_dataset(task: Task, config: Config) -> Any:
    check_indexed(dataset := call_dataset(task, config))
    return dataset


def role_of(config: Config, *, holds_shard: bool) -> Role | None:
    """None with shared data."""
    survey = config.survey
    agreed = survey.agreed if survey.samples else None
    return Role(holds_shard, agreed, survey.samples, survey.validation_samples) if config.local else None


def tell_length(task: Task, config: Config) -> None:
    """Call this before the task builds a model."""
    if isinstance(task, InternalTask):
        whole = config.train.batch_size
        if whole == "full":
            whole = config.survey.samples if config.local else len(task.dataset())
        task.set_length(config.train.rounds, whole)


def set_up(task: Task, config: Config, device: str = "cpu", shards: Any = None) -> Setup:
    """With local data the task is not asked for a data set: a worker gives that of its `shards`."""
    findings_of(task).raise_errors()
    tell_length(task, config)
    model, in_eval_mode = model_to_train(task, config, device)
    layout = Layout(model)
    dataset = shards if config.local else new_dataset(task, config)
    if dataset is not None and len(dataset) < layout.min_batch:
        raise InputError(f"the task's dataset() has {len(dataset)} samples, too few to train on.")
    if config.train.batch_size != "full" and config.train.batch_size < layout.min_batch:
        raise InputError("train.batch_size is 1, and a model with BatchNorm needs at least 2.")
    samples = config.survey.samples if dataset is None else len(dataset)
    return Setup(task, model, layout, dataset, samples, in_eval_mode, config.local)
