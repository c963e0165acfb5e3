"""Keep the trainers that a script builds from training, taking devices, writing files or reporting.

Their constructors do some of that, and fail on a machine that lacks the script's hardware. So they are
wrapped while the script's code runs. No library is imported here: each is patched when the script imports it.
"""

import copy
import dataclasses
import functools
import logging
import os
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path
from types import ModuleType
from typing import Any

from ...common.errors import InputError

AS_WRITTEN = "_gradcode_as_written"  # on a trainer or its arguments: what the script passed, by name

LIGHTNING_ON_CPU: dict[str, Any] = {
    "accelerator": "cpu",
    "devices": 1,
    "num_nodes": 1,
    "strategy": "auto",
    "sync_batchnorm": False,
    "logger": False,
    **dict.fromkeys(["precision", "plugins", "profiler", "deterministic", "benchmark"]),
}
ARGUMENTS_ON_CPU: dict[str, Any] = {
    "use_cpu": True,
    "disable_tqdm": True,
    "report_to": [],
    "debug": [],
    **dict.fromkeys(["bf16", "fp16", "bf16_full_eval", "fp16_full_eval", "full_determinism"], False),
    **dict.fromkeys(["push_to_hub", "torch_compile", "use_liger_kernel", "auto_find_batch_size"], False),
    **dict.fromkeys(["enable_jit_checkpoint", "dataloader_pin_memory"], False),
    **dict.fromkeys(["tf32", "torch_compile_backend", "torch_compile_mode", "ddp_backend"]),
    **dict.fromkeys(["deepspeed", "fsdp", "fsdp_config", "parallelism_config"]),
}
# By these, accelerate would take the ranks of a worker, or the tasks of a batch job, for its own.
RANK_VARIABLES = ("LOCAL_RANK", "WORLD_SIZE", "PMI_SIZE", "OMPI_COMM_WORLD_SIZE", "MV2_COMM_WORLD_SIZE")


def as_written(owner: object) -> dict[str, Any]:
    return dict(vars(owner).get(AS_WRITTEN, {}))


@contextmanager
def replaced(owner: object, **values: object) -> Iterator[None]:
    """Give a class or an instance other attributes for a while."""
    own = {name: vars(owner)[name] for name in values if name in vars(owner)}
    for name, value in values.items():
        setattr(owner, name, value)
    try:
        yield
    finally:
        for name in values:
            if name in own:
                setattr(owner, name, own[name])
            else:
                delattr(owner, name)


@contextmanager
def quiet_lightning() -> Iterator[None]:
    """Without its lines about devices, and its tips."""
    packages = ("lightning.pytorch", "lightning.fabric", "pytorch_lightning", "lightning_fabric")
    with ExitStack() as stack:
        for package in packages:
            stack.enter_context(replaced(logging.getLogger(f"{package}.utilities.rank_zero"), disabled=True))
        yield


def _refuse(method: str, way_out: str) -> Callable[..., None]:
    def refuse(*_: object, **__: object) -> None:
        caller = sys._getframe(1)
        raise InputError(
            f"the script calls Trainer.{method}() itself ({Path(caller.f_code.co_filename).name}, line "
            f"{caller.f_lineno}), which would train on this machine alone. Put that call under "
            f'`if __name__ == "__main__":`, and name a function that returns {way_out}.'
        )

    return refuse


def _patch_lightning(module: Any, stack: ExitStack) -> None:
    construct = module.Trainer.__init__

    @functools.wraps(construct)
    def on_cpu(self: object, *args: object, **settings: Any) -> None:
        callbacks = copy.copy(given) if isinstance(given := settings.get("callbacks"), list) else given
        with quiet_lightning():  # it adds its own callbacks to the list
            construct(self, *args, **settings | LIGHTNING_ON_CPU | {"callbacks": callbacks})
        vars(self)[AS_WRITTEN] = settings

    fit = _refuse("fit", "the module, its data and the Trainer")
    stack.enter_context(replaced(module.Trainer, __init__=on_cpu, fit=fit))


def _keep_on_cpu(arguments: Any) -> None:
    fields = [field for field in dataclasses.fields(arguments) if field.init]
    defaults = {f.name: f.default_factory() if callable(f.default_factory) else f.default for f in fields}
    written = {name: getattr(arguments, name) for name in defaults}
    vars(arguments).setdefault(AS_WRITTEN, {name: v for name, v in written.items() if v != defaults[name]})
    vars(arguments).update({name: value for name, value in ARGUMENTS_ON_CPU.items() if name in defaults})


def _patch_arguments(module: Any, stack: ExitStack) -> None:
    complete = module.TrainingArguments.__post_init__

    def on_cpu(self: object) -> None:
        _keep_on_cpu(self)
        hidden = {name: os.environ.pop(name) for name in RANK_VARIABLES if name in os.environ}
        try:
            complete(self)
        finally:
            os.environ.update(hidden)

    stack.enter_context(replaced(module.TrainingArguments, __post_init__=on_cpu, should_save=False))


def _patch_trainer(module: Any, stack: ExitStack) -> None:
    construct = module.Trainer.__init__

    @functools.wraps(construct)
    def on_cpu(self: object, model: object = None, args: Any = None, *rest: object, **named: object) -> None:
        if args is not None and AS_WRITTEN not in vars(args):  # they were built before the patches
            args = dataclasses.replace(args)
        construct(self, model, args, *rest, **named)

    train = _refuse("train", "the Trainer")
    stack.enter_context(replaced(module.Trainer, __init__=on_cpu, train=train))


PATCHES = {
    "lightning.pytorch.trainer.trainer": _patch_lightning,
    "pytorch_lightning.trainer.trainer": _patch_lightning,
    "transformers.training_args": _patch_arguments,
    "transformers.trainer": _patch_trainer,
}


class _PatchOnImport:
    """An import hook that patches the modules in `PATCHES` once they have run."""

    def __init__(self, stack: ExitStack) -> None:
        self._stack = stack

    def find_spec(self, name: str, path: Sequence[str] | None, target: object = None) -> ModuleSpec | None:
        spec = PathFinder.find_spec(name, path) if name in PATCHES else None
        if spec and spec.loader:
            run = spec.loader.exec_module

            def run_and_patch(module: ModuleType) -> None:
                run(module)
                PATCHES[name](module, self._stack)

            self._stack.enter_context(replaced(spec.loader, exec_module=run_and_patch))
        return spec


@contextmanager
def passive_trainers() -> Iterator[None]:
    with ExitStack() as stack:
        for name, patch in PATCHES.items():
            if sys.modules.get(name):
                patch(sys.modules[name], stack)
        hook = _PatchOnImport(stack)
        sys.meta_path.insert(0, hook)
        stack.callback(sys.meta_path.remove, hook)
        yield
