"""Tell a hook that only reports from one that may change the training, by reading its source.

Hooks of the training loop do not run here. Leaving out one that logs is harmless, and leaving out one that
moves an average or unfreezes a layer gives another model. Running it would not tell which it is, since it may
wait for a late epoch. So whatever is not known to be harmless counts as a change.
"""

import ast
import builtins
import inspect
import sys
import textwrap
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from types import FunctionType, ModuleType
from typing import Any

import torch
from torch import nn

TRAINERS = {"lightning", "pytorch_lightning", "lightning_fabric", "transformers"}
REPORTING_PACKAGES = {
    *sys.stdlib_module_names,
    *TRAINERS,
    *("torch", "torchvision", "torchmetrics", "numpy", "scipy", "sklearn", "pandas", "PIL", "matplotlib"),
    *("seaborn", "tqdm", "rich", "psutil", "wandb", "mlflow"),
}
CHANGING_FUNCTIONS = ("setattr", "delattr", "exec", "eval", "torch.nn.utils", "torch.nn.init", "torch.optim")
LOGGERS = {"logger", "loggers", "experiment", "writer"}
LOGGING_PREFIXES = ("log_", "add_scalar", "add_image", "add_histogram", "add_figure", "add_text")
READING_METHODS = {
    *(name for name in [*dir(str), *dir(torch.Tensor)] if not name.startswith("_")),
    *("log", "log_dict", "print", "info", "debug", "warning", "write", "flush", "close", "compute", "plot"),
    *("items", "keys", "get", "copy", "state_dict", "parameters", "named_parameters", "modules", "children"),
    *("named_modules", "named_children", "optimizers", "lr_schedulers", "get_last_lr", "all_gather"),
    *("forward", "generate", "decode", "batch_decode", "save_pretrained", "save_checkpoint", "savefig"),
} - {"backward", "register_hook", "register_post_accumulate_grad_hook", "half", "bfloat16"}
COLLECTING_METHODS = {"append", "extend"}
CONTAINER_METHODS = {*COLLECTING_METHODS, "clear", "reset", "update", "pop", "add", "setdefault"}
PLAIN_VALUES = (type(None), int, float, str, list, dict, set, tuple, torch.Tensor)
FRESH_VALUES = (ast.Constant, ast.Dict, ast.List, ast.DictComp, ast.ListComp, ast.JoinedStr)
REPORTS = {"logs", "metrics"}  # arguments of a callback of transformers
HARMLESS_CONTROLS = {"should_log", "should_save", "should_evaluate"}
MODEL_ARGUMENTS = {"pl_module", "module", "model"}


def package_of(value: object) -> str:
    name = value.__name__ if isinstance(value, ModuleType) else getattr(value, "__module__", None)
    return str(name or type(value).__module__).partition(".")[0]


def own_methods(owner: object) -> dict[str, list[FunctionType]]:
    """By name, the methods that the script's classes define, as opposed to the libraries' base classes."""
    found: dict[str, list[FunctionType]] = {}
    for kind in type(owner).__mro__:
        if package_of(kind) not in {*TRAINERS, "torch", "builtins", "abc", "typing"}:
            for name, member in vars(kind).items():
                function = getattr(member, "fget", None) or getattr(member, "__func__", member)
                if callable(function) and isinstance(function := inspect.unwrap(function), FunctionType):
                    found.setdefault(name, []).append(function)
    return found


def is_metric(value: object) -> bool:
    module = sys.modules.get("torchmetrics")
    return module is not None and isinstance(value, (module.Metric, module.MetricCollection))


def _nodes(function: FunctionType) -> list[ast.AST] | None:
    """Of its body. None if it has no source."""
    try:
        source = inspect.getsource(function)
        try:
            definition: Any = ast.parse(textwrap.dedent(source)).body[0]
        except IndentationError:  # a string or a comment reaches further left than the `def`
            definition = ast.parse(f"if True:\n{source}").body[0].body[0]  # type: ignore[attr-defined]
    except (OSError, SyntaxError):
        return None
    if not isinstance(definition, ast.FunctionDef):
        return None
    return [node for statement in definition.body for node in ast.walk(statement)]


def _path(node: ast.AST) -> list[str]:
    """The names in a chain such as `self.a[0].b()`. The first is empty if that is no variable."""
    if isinstance(node, ast.Attribute):
        return [*_path(node.value), node.attr]
    if isinstance(node, ast.Subscript | ast.Call):
        return _path(node.value if isinstance(node, ast.Subscript) else node.func)
    return [node.id if isinstance(node, ast.Name) else ""]


@dataclass
class Uses:
    """What some methods, and those that they call, do with the attributes of `self`."""

    read: set[str] = field(default_factory=set)
    written: set[str] = field(default_factory=set)
    collected: set[str] = field(default_factory=set)  # lists that they add to


def uses_of(owner: object, names: Iterable[str]) -> Uses:
    methods, uses, waiting = own_methods(owner), Uses(), list(names)
    while waiting:
        for function in methods.pop(waiting.pop(), []):
            nodes = _nodes(function)
            if nodes is None:
                uses.read |= set(function.__code__.co_names)
            attributes = [node for node in nodes or [] if isinstance(node, ast.Attribute)]
            added_to = {node.value for node in attributes if node.attr in COLLECTING_METHODS}
            for node in attributes:
                if isinstance(node.value, ast.Name) and node.value.id == "self":
                    loaded = uses.collected if node in added_to else uses.read
                    (loaded if isinstance(node.ctx, ast.Load) else uses.written).add(node.attr)
            waiting += uses.read & methods.keys()
    return uses


class HookReader:
    """Finds what a hook may change. `inputs` are the attributes of the model that the training reads."""

    def __init__(self, model: nn.Module, inputs: Iterable[str]) -> None:
        self._model, self._inputs = model, set(inputs)
        self._seen: set[FunctionType] = set()

    def first_change(self, owner: object, hook: str) -> str | None:
        """The first piece of source that may change the training, or None. `owner` has the hook."""
        self._seen.clear()
        return next(self._in_method(owner, hook), None)

    def _in_method(self, owner: object, name: str) -> Iterator[str]:
        for function in own_methods(owner).get(name, []):
            yield from self._in_function(function, owner)

    def _in_function(self, function: FunctionType, owner: object) -> Iterator[str]:
        if function in self._seen:
            return
        self._seen.add(function)
        nodes = _nodes(function)
        if nodes is None:
            yield f"{function.__name__}, whose source cannot be read"
            return
        arguments = function.__code__.co_varnames[: function.__code__.co_argcount]
        objects: dict[str, object] = dict.fromkeys(MODEL_ARGUMENTS.intersection(arguments), self._model)
        objects |= {"self": owner} if owner is not None else {}
        made = (
            node for node in nodes if isinstance(node, ast.Assign) and isinstance(node.value, FRESH_VALUES)
        )
        fresh = {t.id for node in made for t in node.targets if isinstance(t, ast.Name)} | REPORTS
        called = {ast.unparse(node) for node in nodes if isinstance(node, ast.Call)}
        for node in nodes:
            if isinstance(node, ast.Call):
                yield from self._in_call(node, function, objects, fresh, called)
            elif self._is_change(node, objects, fresh):
                yield ast.unparse(node)

    def _is_change(self, node: ast.AST, objects: dict[str, object], fresh: set[str]) -> bool:
        if isinstance(node, ast.AugAssign) and isinstance(node.target, ast.Name):
            return node.target.id not in fresh  # or it may be a tensor of the model
        if isinstance(node, ast.Attribute | ast.Subscript) and not isinstance(node.ctx, ast.Load):
            return not self._may_write(_path(node), objects, fresh)
        if isinstance(node, ast.Return) and node.value:
            return ast.unparse(node.value) == "-1"  # by which a hook of Lightning ends the epoch
        return isinstance(node, ast.Global | ast.Nonlocal)

    def _may_write(self, path: list[str], objects: dict[str, object], fresh: set[str]) -> bool:
        root, *rest = path
        if root not in objects or len(rest) != 1:
            return (root in fresh and not rest) or path[-1] in HARMLESS_CONTROLS
        owner, name = objects[root], rest[0]
        value = getattr(owner, name, None)
        if is_metric(value):
            return True
        if owner is self._model and name in {*self._inputs, *self._model._parameters, *self._model._buffers}:
            return False
        return isinstance(value, PLAIN_VALUES)

    def _in_call(
        self,
        call: ast.Call,
        caller: FunctionType,
        objects: dict[str, object],
        fresh: set[str],
        called: set[str],
    ) -> Iterator[str]:
        path, text = _path(call.func), f"{ast.unparse(call.func)}()"
        root, name = path[0], path[-1]
        outer = {**vars(builtins), **caller.__globals__}
        in_place = name.endswith("_") and not name.endswith("__")  # by PyTorch's convention
        if in_place or any(keyword.arg == "out" for keyword in call.keywords):
            yield text
        elif root in objects and len(path) == 2 and name in own_methods(objects[root]) and name != "forward":
            yield from self._in_method(objects[root], name)
        elif root in objects and (len(path) == 1 or isinstance(getattr(objects[root], name, 0), nn.Module)):
            return  # a forward pass
        elif root == "super" or LOGGERS.intersection(path):
            return
        elif root in outer and root not in caller.__code__.co_varnames and _is_code(outer[root]):
            yield from self._in_global(outer[root], path[1:], text)
        elif name in ("eval", "train"):
            receiver = text.removesuffix(f"{name}()")
            if not {f"{receiver}eval()", f"{receiver}train()"} <= called:  # there and back
                yield text
        elif name in CONTAINER_METHODS:
            if not self._may_write(path[:-1], objects, fresh):
                yield text
        elif name not in READING_METHODS and not name.startswith(LOGGING_PREFIXES):
            yield text

    def _in_global(self, value: Any, attributes: list[str], text: str) -> Iterator[str]:
        while attributes and isinstance(value, ModuleType):
            value, attributes = getattr(value, attributes[0], None), attributes[1:]
        if package_of(value) in REPORTING_PACKAGES:
            full = f"{getattr(value, '__module__', '')}.{getattr(value, '__name__', '')}"
            if full.removeprefix("builtins.").startswith(CHANGING_FUNCTIONS):
                yield text
        elif callable(value) and isinstance(function := inspect.unwrap(value), FunctionType):
            yield from self._in_function(function, None)
        else:
            yield text


def _is_code(value: object) -> bool:
    return isinstance(value, ModuleType | type) or inspect.isroutine(value)
