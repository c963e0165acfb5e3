"""Turn what a script offers into a task: a LightningModule, a Trainer, or a function that returns either."""

import inspect
import sys
from collections.abc import Callable
from functools import partial
from types import ModuleType
from typing import Any

from ...common.errors import InputError
from ..task import Task
from .patches import passive_trainers
from .seeding import seeded, state_after_import

LIGHTNING_PACKAGES = ("lightning.pytorch", "pytorch_lightning")


class Script(Task):
    """A class with the arguments of a script's class or function. Calling it gives the adapter that fits."""

    build: Callable[..., Task]

    def __new__(cls, /, **options: Any) -> Any:
        return cls.build(**options)


def script_class(found: object, script: ModuleType) -> type[Task] | None:
    """None if no adapter can take it. A function shows what it gives only when it is called."""
    if _lightning_of(found) or _is_trainer(found):
        make: Callable[..., object] = found if isinstance(found, type) else lambda: found
    elif _is_users_function(found) and callable(found):
        make = found
    else:
        return None
    members = {"__signature__": inspect.signature(make), "build": staticmethod(partial(_adapt, make, script))}
    return type("Script", (Script,), members | dict.fromkeys(Task.__abstractmethods__))


def _is_users_function(found: object) -> bool:
    """A config must not be able to call the likes of `subprocess:run`."""
    function: Any = found.func if isinstance(found, partial) else found
    if not inspect.isfunction(inspect.unwrap(function)):
        return False
    return str(function.__module__).partition(".")[0] not in {*sys.stdlib_module_names, "torch", "numpy"}


def _lightning_of(found: object) -> Any:
    """The package whose LightningModule this is, as a class or an instance, or None."""
    kind = found if isinstance(found, type) else type(found)
    packages = filter(None, map(sys.modules.get, LIGHTNING_PACKAGES))
    return next((package for package in packages if issubclass(kind, package.LightningModule)), None)


def _is_trainer(found: object) -> bool:
    module = sys.modules.get("transformers.trainer")
    return module is not None and isinstance(found, module.Trainer)


def _adapt(make: Callable[..., object], script: ModuleType, /, **options: Any) -> Task:
    with passive_trainers(), seeded(state_after_import(script)):
        made = make(**options)
        if _is_trainer(made):
            from .trainer_task import TrainerTask

            return TrainerTask(made)
        module, *rest = made if isinstance(made, tuple | list) and made else [made]
        module = getattr(module, "_orig_mod", module)  # inside torch.compile
        if isinstance(module, type) or not (lightning := _lightning_of(module)):
            raise InputError(
                f"the task's function returned {type(module).__name__}. It must return a Trainer of "
                "transformers, or a LightningModule, which its data and its Trainer may follow."
            )
        from .lightning_script import read_script
        from .lightning_task import lightning_task

        construct = partial(make, **options) if isinstance(make, type) else None
        return lightning_task(read_script(lightning, module, rest), construct)
