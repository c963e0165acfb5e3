"""Turn the task that `train` is given into a name, and a pickle if no other process could import it."""

import ast
import inspect
import linecache
import marshal
import os
import pickle
import sys
import threading
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any, BinaryIO

import cloudpickle

from ..common.errors import InputError, describe
from . import caller

_registry_lock = threading.Lock()  # cloudpickle has one list of the modules to copy, for all threads


@dataclass(frozen=True)
class GivenTask:
    """A task's name for the config, and its class or function if the name alone does not lead to that."""

    name: str
    original: object = None

    @contextmanager
    def by_name(self) -> Iterator[None]:
        """Let this thread load the task by its name."""
        before = caller.original.set(self.original)
        try:
            yield
        finally:
            caller.original.reset(before)

    def pack(self, path: Path) -> dict[str, str]:
        """Write what children need to load the task by its name. Returns their environment variables."""
        folders = [os.path.abspath(entry) for entry in sys.path if isinstance(entry, str)]
        variables = {"PYTHONPATH": os.pathsep.join(folders)}
        if self.original is None:
            return variables
        try:
            with path.open("wb") as file:
                pickle.dump(_cells(), file)
                _dump(self.original, file)
        except Exception as error:
            raise InputError(
                f'the task "{self.name}" cannot be copied to the workers: {describe(error)}. It takes along '
                "every global variable that it uses. Create such an object inside the task instead."
            ) from error
        return variables | {caller.PICKLE_VARIABLE: str(path)}


def name_task(task: object) -> GivenTask:
    _refuse_if_imported_as_task()
    if isinstance(task, str):
        module_name, colon, name = task.strip().partition(":")
        script = sys.modules.get("__main__")
        if not colon or module_name.removesuffix(".py") not in ("__main__", _script_name(script)):
            return GivenTask(task)
        if not hasattr(script, name):  # importing the script would run it again
            raise InputError(f'task "{task}": this program has not defined "{name}".')
        task = getattr(script, name)
    if not isinstance(task, type | FunctionType):
        raise InputError(
            f"the task is an instance of {type(task).__name__}, and each process must build its own. Give "
            'a class or a function, and its arguments as settings, such as {"task.width": 64}.'
        )
    module, name = sys.modules.get(task.__module__), task.__name__
    if module and getattr(module, name, None) is task:
        if not _must_be_copied(module):
            return GivenTask(f"{task.__module__}:{name}")
        if _safe_to_import(module, name):
            return GivenTask(f"{caller.PREFIX}{_script_name(module)}:{name}", task)
    return GivenTask(f"{caller.PREFIX}__main__:{name}", task)


def _refuse_if_imported_as_task() -> None:
    """Or each run would start another."""
    for frame, _ in traceback.walk_stack(inspect.currentframe()):
        if frame.f_globals.get("__name__") in ("gradcode.tasks.loading", caller.__name__):
            raise InputError(
                "train() was called while a task was being loaded. In the module that calls it, put the call "
                'under `if __name__ == "__main__":`.'
            )


def _script_name(module: ModuleType | None) -> str | None:
    """The name under which the running script could be imported."""
    if spec := getattr(module, "__spec__", None):
        return str(spec.name)
    path = Path(getattr(module, "__file__", None) or "")
    return path.stem if path.suffix == ".py" and "." not in path.stem else None


def _safe_to_import(module: ModuleType, name: str) -> bool:
    """Whether it is a script that keeps its work under a test of `__name__`, and defines `name` outside."""
    if module.__name__ != "__main__" or not _script_name(module):
        return False
    try:
        body = ast.parse(Path(module.__file__ or "").read_bytes()).body
    except (OSError, SyntaxError, ValueError):
        return False
    guarded = any(isinstance(node, ast.If) and "__name__" in ast.unparse(node.test) for node in body)
    return guarded and any(isinstance(n, ast.ClassDef | ast.FunctionDef) and n.name == name for n in body)


def _must_be_copied(module: ModuleType) -> bool:
    """Whether importing its name in a new process would fail, give another module, or call `train` again."""
    name = module.__name__
    frames = (frame for frame, _ in traceback.walk_stack(inspect.currentframe()))
    if name == "__main__" or any(
        f.f_code.co_name == "<module>" and f.f_globals is vars(module) for f in frames
    ):
        return True
    top = name.partition(".")[0]
    spec = next(filter(None, (finder.find_spec(top, None) for finder in sys.meta_path)), None)
    file = vars(module).get("__file__")
    if spec is None:  # a compiled library may have modules that exist only once it is imported
        return not file or file.endswith(".py")
    return bool(name == top and file and spec.has_location and not _same_file(file, spec.origin))


def _same_file(first: str, second: str | None) -> bool:
    return os.path.realpath(first) == os.path.realpath(second or "")


def _cells() -> dict[str, Any]:
    """The source that has no file, such as a notebook's cells, for tracebacks and `inspect.getsource`."""
    return {name: entry for name, entry in linecache.cache.copy().items() if entry[1:2] == (None,)}


def _dump(task: object, file: BinaryIO) -> None:
    """Pickle by value what comes from a module that must be copied, and everything else by its name."""
    registered: list[ModuleType] = []

    class Pickler(cloudpickle.Pickler):  # type: ignore[misc]
        def reducer_override(self, value: object) -> Any:
            if isinstance(value, CodeType):  # cloudpickle would drop the file's name, which tracebacks need
                return marshal.loads, (marshal.dumps(value),)
            module = value if isinstance(value, ModuleType) else None
            if isinstance(value, type | FunctionType):
                module = sys.modules.get(value.__module__)
            if module and module.__name__ not in seen and sys.modules.get(module.__name__) is module:
                seen.add(module.__name__)
                if _must_be_copied(module):
                    cloudpickle.register_pickle_by_value(module)
                    registered.append(module)
            return super().reducer_override(value)

    with _registry_lock:
        seen = {"__main__", *cloudpickle.list_registry_pickle_by_value()}
        try:
            Pickler(file).dump(task)
        finally:
            for module in registered:
                cloudpickle.unregister_pickle_by_value(module)
