"""Copy a script's model and optimizer. The script builds one of each, and a task must give many."""

import copy
from collections.abc import Iterable, Iterator
from contextlib import suppress
from types import CellType, FunctionType
from typing import Any

import torch
from torch import nn
from torch.utils.data import DataLoader, Dataset

from ...common.errors import Unsupported


def copy_model(model: nn.Module, shared: Iterable[object] = ()) -> Any:
    """A deep copy that shares the model's data sets.

    Unlike `copy.deepcopy`, it keeps gradient hooks, and its lambdas refer to the copy, not to the original.
    """
    values = [value for holder in _holders(model) for value in holder.values()]
    memo: dict[int, Any] = {id(value): value for value in [*shared, *filter(_is_data, values)]}
    memo |= {id(parameter): _copy_parameter(parameter) for parameter in model.parameters()}
    computed = [value for value in values if isinstance(value, torch.Tensor) and not value.is_leaf]
    memo |= {id(tensor): tensor.detach().clone() for tensor in computed}  # as `weight_norm` leaves them
    parts = {id(part) for part in [*model.modules(), *model.parameters(), *model.buffers()]}
    cells: list[CellType] = []
    twins: dict[int, FunctionType] = {}
    for value in values:
        if isinstance(value, FunctionType) and any(id(_content(c)) in parts for c in value.__closure__ or ()):
            closure = [
                CellType(_content(c)) if id(_content(c)) in parts else c for c in value.__closure__ or ()
            ]
            cells += [cell for cell in closure if id(_content(cell)) in parts]
            twin = FunctionType(value.__code__, value.__globals__, None, value.__defaults__, tuple(closure))
            twin.__kwdefaults__, twins[id(value)] = value.__kwdefaults__, twin
    memo |= twins
    result = copy.deepcopy(model, memo)
    for holder in _holders(result):  # from Python 3.14, deepcopy does not look a function up in its memo
        for key in [key for key, value in holder.items() if id(value) in twins]:
            holder[key] = twins[id(holder[key])]
    for cell in cells:
        cell.cell_contents = memo[id(cell.cell_contents)]
    return result


def _holders(model: nn.Module) -> Iterator[dict[Any, Any]]:
    """Every module's attributes, and the dictionaries among them, which is where hooks are."""
    for module in model.modules():
        yield vars(module)
        yield from [value for value in vars(module).values() if isinstance(value, dict)]


def _is_data(value: object) -> bool:
    in_arrow = type(value).__module__.startswith("datasets.")
    return (in_arrow or isinstance(value, Dataset | DataLoader)) and not isinstance(value, nn.Module)


def _content(cell: CellType) -> object:
    with suppress(ValueError):  # it is empty
        return cell.cell_contents
    return None


def _copy_parameter(parameter: nn.Parameter) -> nn.Parameter:
    twin: Any = copy.deepcopy(parameter)
    vars(twin).update(vars(parameter))
    for hook in (parameter._backward_hooks or {}).values():
        twin.register_hook(hook)
    result: nn.Parameter = twin
    return result


def copy_optimizer(optimizer: Any, scheduler: Any, original: nn.Module, model: nn.Module) -> tuple[Any, Any]:
    """The optimizer of `original` and its scheduler, for a copy of that model."""
    ours = dict(model.named_parameters())
    memo: dict[int, Any] = {id(parameter): ours[name] for name, parameter in original.named_parameters()}
    twin = memo[id(optimizer)] = object.__new__(type(optimizer))
    # An optimizer's own copy drops a subclass's attributes. A scheduler's `step` would step the original.
    vars(twin).update(copy.deepcopy({k: v for k, v in vars(optimizer).items() if k != "step"}, memo))
    return twin, copy.deepcopy(scheduler, memo)


def refuse_use_of_original(loss: torch.Tensor, original: nn.Module, step: str) -> None:
    """The gradient would go to a model that nobody trains."""
    names = {id(parameter): name for name, parameter in original.named_parameters()}
    nodes: list[Any] = [loss.grad_fn]
    seen = set()
    while nodes:
        node = nodes.pop()
        if node is not None and node not in seen:
            seen.add(node)
            nodes += [earlier for earlier, _ in node.next_functions]
            if name := names.get(id(getattr(node, "variable", None))):
                raise Unsupported(
                    f'{step} reaches "{name}" through a variable of the script, and a copy of the model is '
                    "what trains here. Use the model that it is given."
                )
