"""Gather what `trainer.fit` would be given, and prepare it as Lightning does."""

import sys
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from torch.utils.data import DataLoader

from ...common.errors import InputError, Unsupported
from .copying import copy_model
from .effects import own_methods
from .lightning_stand_in import StandIn, devices_of
from .loaders import TrainingData, read_loader
from .seeding import RandomState

FORMS = "(module, datamodule) or (module, train_loader, val_loader), and perhaps a Trainer"


@dataclass(frozen=True)
class LightningScript:
    """A LightningModule that is set up, with its data and its Trainer if it has one."""

    lightning: Any  # the package
    module: Any
    datamodule: Any
    trainer: Any
    train_loader: Any
    val_loaders: Any
    data: TrainingData
    before_setup: Any  # a copy of the module, if its `setup` must run again once the run's length is known
    state_before_setup: RandomState
    stand_in: StandIn  # the `self.trainer` of the code that gives the data

    def owner_of(self, hook: str, module: Any) -> Any:
        """Which of the two Lightning asks for a hook on batches."""
        return self.datamodule if self.datamodule and hook in own_methods(self.datamodule) else module


def read_script(lightning: Any, module: Any, rest: Sequence[Any]) -> LightningScript:
    trainer = next((part for part in rest if isinstance(part, lightning.Trainer)), None)
    given = [part for part in rest if part is not trainer and part is not None]
    datamodule = given[0] if given and isinstance(given[0], lightning.LightningDataModule) else None
    loaders = given[1:] if datamodule else given
    if len(loaders) > (0 if datamodule else 2) or not all(hasattr(each, "__iter__") for each in loaders):
        kinds = ", ".join(type(part).__name__ for part in [module, *rest])
        raise InputError(
            f"the task's function returned ({kinds}). Return {FORMS}, all of {lightning.__name__}."
        )
    source = datamodule or module
    if not loaders and not _has(source, "train_dataloader", lightning):
        raise InputError(_no_data(lightning, module, source))

    stand_in = StandIn(lightning, module, datamodule, trainer)
    if datamodule:
        datamodule.trainer = stand_in
        datamodule.prepare_data()
        datamodule.setup(stand_in.state.fn)
    read_by_data, state = stand_in.take_lengths_read(), RandomState.now()
    sets_up = own_methods(module).keys() & {"prepare_data", "setup", "configure_model"}
    before_setup = copy_model(module, shared=[datamodule]) if sets_up else None
    set_up(module, stand_in)
    if not stand_in.take_lengths_read():
        before_setup = None
    train = loaders[0] if loaders else source.train_dataloader()
    val = loaders[1] if loaders[1:] else None
    if val is None and _has(source, "val_dataloader", lightning):
        val = source.val_dataloader()
    if "validation_step" not in own_methods(module) or (trainer and not trainer.limit_val_batches):
        val = None
    for name in sorted(read_by_data | stand_in.take_lengths_read()):
        raise Unsupported(
            f"the code that builds the data reads self.trainer.{name}, and the run's length is worked out "
            "from the data. Give it that number as an argument."
        )
    data = _training_data(train, trainer)
    return LightningScript(
        lightning, module, datamodule, trainer, train, val or None, data, before_setup, state, stand_in
    )


def set_up(module: Any, stand_in: StandIn) -> None:
    module.trainer = stand_in
    module.prepare_data()
    module.setup(stand_in.state.fn)
    module.configure_model()


def _has(source: Any, hook: str, lightning: Any) -> bool:
    """`LightningDataModule.from_datasets` puts the hooks on the instance."""
    return hook in vars(source) or getattr(type(source), hook) is not getattr(lightning.LightningModule, hook)


def _no_data(lightning: Any, module: Any, source: Any) -> str:
    script, data = sys.modules.get(type(module).__module__), "train_loader, val_loader"
    for name, value in vars(script).items() if script else ():
        base = lightning.LightningDataModule
        if isinstance(value, type) and issubclass(value, base) and value is not base:
            data = f"{name}()"
        elif isinstance(value, base) or (isinstance(value, DataLoader) and "train" in name):
            data = name
    return (
        f"{type(source).__name__} has no train_dataloader(), so there is no data. Name a function that "
        f"returns what trainer.fit is given, as in `def build(): return {type(module).__name__}(), {data}`."
    )


def _training_data(loader: object, trainer: Any) -> TrainingData:
    if trainer is None:
        return read_loader(loader)
    data = read_loader(loader, trainer.accumulate_grad_batches, devices_of(trainer))
    limit = trainer.limit_train_batches
    return data.limited(max(1, limit if isinstance(limit, int) else int(limit * data.batches)))
