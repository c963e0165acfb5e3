"""Build a task from its name and options, with errors that say what is wrong with the user's code."""

import importlib
import inspect
import json
import os
import sys
import traceback
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from types import FrameType, ModuleType
from typing import Any

from pydantic import TypeAdapter, ValidationError

from ..common.errors import InputError, RunError, Shareable, describe
from ..common.text import suggestion
from .adapters.patches import passive_trainers
from .adapters.script import Script, script_class
from .adapters.seeding import import_seeded
from .arguments import command_line
from .internal import Role
from .task import Task

BUILT_IN = {
    "digits": "gradcode.tasks.digits:Digits",
    "classification": "gradcode.tasks.classification:Classification",
    "coco": "gradcode.tasks.coco.task:Coco",
    "text": "gradcode.tasks.text.task:Text",
}
NO_ROOT = "no-data-on-the-master"  # the `root` of a user's task there, if it needs one and is given none


def is_built_in(name: str) -> bool:
    return name.strip().lower() in BUILT_IN


def explain(error: BaseException) -> str:
    """The exception, and the last line of the user's own code that it passed through."""
    return describe(error) + _place(error)


def _place(error: BaseException) -> str:
    libraries = ("site-packages", "<frozen", os.path.dirname(os.__file__))
    place = ""
    for frame, line in traceback.walk_tb(error.__traceback__):
        path, ours = frame.f_code.co_filename, str(frame.f_globals.get("__name__")).startswith("gradcode.")
        if not ours and not any(library in path for library in libraries):
            place = f" ({Path(path).name}, line {line})"
    return place


def _explain_exit(stop: SystemExit, frames: list[FrameType]) -> str:
    """What ended the program, where, and the way out."""
    if any(frame.f_globals.get("__name__") == "argparse" for frame in frames):
        return (
            f"its argument parser exited{_place(stop)}. A task gets no flags: give every flag a default, "
            "or make it an argument of the constructor and a key under [task]."
        )
    advice = "A task must not end the program."
    if any(frame.f_code.co_name == "<module>" for frame in frames):
        advice = 'Put what only the script should do under `if __name__ == "__main__":`.'
    return f"it called sys.exit({'' if stop.code is None else repr(stop.code)}){_place(stop)}. {advice}"


@contextmanager
def users_code(what: str) -> Iterator[None]:
    """Run part of the user's task. It sees no flags, and an exception or an exit becomes an InputError."""
    try:
        with command_line.without_flags():
            yield
    except (InputError, RunError):
        raise
    except SystemExit as stop:
        frames = [frame for frame, _ in traceback.walk_tb(stop.__traceback__)]
        if str(frames[-1].f_globals.get("__name__")).startswith("gradcode."):
            raise  # our own signal handler interrupted the task
        raise InputError(f"{what} failed: {_explain_exit(stop, frames)}") from stop
    except Exception as error:
        raise InputError(f"{what} failed: {explain(error)}") from error


def _import_script(name: str) -> ModuleType:
    with passive_trainers():
        return import_seeded(name)


def find_task(name: str) -> type[Task]:
    """A built-in task, or MODULE:NAME from the Python path or the current folder.

    NAME may also be what an adapter takes. The class then has its arguments, and builds the adapter.
    """
    module_name, colon, class_name = BUILT_IN.get(name.strip().lower(), name.strip()).partition(":")
    if not colon:
        raise InputError(f'unknown task "{name}". {suggestion(name, BUILT_IN)} Your own is "MODULE:CLASS".')
    module_name = module_name.removeprefix("./").removesuffix(".py").replace("/", ".")
    if not is_built_in(name) and os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())
    with users_code(f'task "{name}": importing {module_name} from the Python path or {os.getcwd()}'):
        module = importlib.import_module(module_name) if is_built_in(name) else _import_script(module_name)
    found = getattr(module, class_name, None)
    if not (isinstance(found, type) and issubclass(found, Task)):
        if adapted := script_class(found, module):
            return adapted
        raise InputError(
            f'task "{name}": {getattr(module, "__file__", module_name)} has no subclass of '
            f'gradcode.tasks.Task called "{class_name}". A LightningModule will do too, or a function that '
            "returns one or a Trainer of transformers."
        )
    if missing := sorted(found.__abstractmethods__):
        raise InputError(f'task "{name}" does not define {", ".join(missing)}.')
    return found


def _checked(key: str, value: object, annotation: Any) -> object:
    try:
        return TypeAdapter(annotation).validate_python(value)
    except ValidationError as invalid:
        wanted = invalid.errors()[0]["msg"].removeprefix("Input ").removeprefix("Value error, ")
        raise InputError(f"task.{key} is {json.dumps(value, ensure_ascii=False)}: {wanted}.") from None


def _check_takes_shards(
    name: str, task_class: type[Task], parameters: Mapping[str, inspect.Parameter]
) -> None:
    if issubclass(task_class, Script):
        raise Shareable(
            f'the task "{name}" is a script, which builds its model and its data together, and with '
            'cluster.data = "local" the master has no data. Write it as a subclass of gradcode.tasks.Task.'
        )
    if "root" not in parameters and not any(p.kind is p.VAR_KEYWORD for p in parameters.values()):
        raise Shareable(
            f'the task "{name}" takes no `root`, through which cluster.data = "local" gives it a shard.'
        )


def task_maker(name: str, options: Mapping[str, Any], role: Role | None = None) -> Callable[[], Task]:
    """Check all that can be checked without running the constructor. With a `role`, the data is local."""
    task_class = find_task(name)
    parameters = dict(inspect.signature(task_class).parameters)
    given_here: dict[str, Any] = {}
    if is_built_in(name) and "role" in parameters:
        del parameters["role"]
        given_here["role"] = role
    if role:
        _check_takes_shards(name, task_class, parameters)
        root = parameters.get("root")
        if "root" not in options and root and root.default is root.empty:
            given_here["root"] = None if is_built_in(name) else NO_ROOT
    if not any(p.kind is p.VAR_KEYWORD for p in parameters.values()):
        for key in sorted(options.keys() - parameters.keys()):
            raise InputError(f'unknown key "task.{key}" for the task "{name}". {suggestion(key, parameters)}')
    for key, parameter in parameters.items():
        variadic = parameter.kind in (parameter.VAR_KEYWORD, parameter.VAR_POSITIONAL)
        if key not in {*options, *given_here} and not variadic and parameter.default is parameter.empty:
            raise InputError(f'the task "{name}" needs the key "task.{key}".')
    if is_built_in(name):
        options = {key: _checked(key, value, parameters[key].annotation) for key, value in options.items()}
    step = "building it" if issubclass(task_class, Script) else "its constructor"
    if role and not role.holds_shard:
        step += ", which on a master must need no training data (read that in dataset()),"

    def make() -> Task:
        with users_code(f'task "{name}": {step}'):
            return task_class(**options, **given_here)

    return make


def load_task(name: str, options: Mapping[str, Any], role: Role | None = None) -> Task:
    return task_maker(name, options, role)()
