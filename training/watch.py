"""Notice what a task's `loss` does to the model besides giving gradients, and refuse what cannot travel."""

import ctypes
from collections import deque
from collections.abc import Iterable, Iterator, Mapping
from enum import StrEnum
from typing import NamedTuple

import torch
import xxhash
from torch import nn

from ..common.errors import Unsupported
from .json_values import to_json
from .layout import Layout, saved_buffers

INTEGERS = {1: torch.int8, 2: torch.int16, 4: torch.int32, 8: torch.int64}
FROZEN_BYTES_A_CHECK = 32 * 2**20


class Kind(StrEnum):
    """A kind of change that no upload carries. Its value says so, and names the way out."""

    TRAINABLE = (
        'loss() changes the trainable parameter "{name}" in place, and only its gradient reaches the master. '
        "Do that after the step, with register_step_post_hook in the task's optimizer(). If the change is "
        "temporary, undo it from a copy. If no gradient is to train it, freeze it in model()."
    )
    FROZEN = (
        'the frozen parameter "{name}" changes on the workers, but did not in the first batches, so it does '
        "not travel. Make it a buffer, or change it with register_step_post_hook in the task's optimizer()."
    )
    PARAMETER = '{who} adds, replaces or reshapes the parameter "{name}". Build every parameter in model().'
    REQUIRES_GRAD = (
        '{who} changes requires_grad of "{name}", and the workers would not do so in the same round. Leave '
        "it trainable, and give its group a learning rate of 0 in the task's scheduler() while it is to rest."
    )
    MODE = (
        '{who} adds the module "{name}" or changes its train or eval mode during the run, and the workers '
        "would not do so in the same round. Set the mode in model(), or put it back before loss() returns."
    )
    BUFFER = 'the buffer "{name}" changes shape or type after the first batch. Give it persistent=False.'
    EXTRA_STATE = (
        '{who} changes what get_extra_state() of "{name}" returns, and that does not reach the master. '
        "Keep what changes in a buffer."
    )


class Change(NamedTuple):
    """One thing about a model that may change: its kind, and the tensor or module concerned."""

    kind: Kind
    name: str

    def refusal(self, who: str = "loss()") -> Unsupported:
        return Unsupported(self.kind.value.format(name=self.name or "the model", who=who))


State = dict[Change, object]


def checksum(tensor: torch.Tensor) -> int | torch.Tensor:
    """Of the bytes, since PyTorch keeps no count of writes through `.data`. Off the CPU, it is their sum."""
    if tensor.is_cpu:  # not through NumPy, after which a buffer could no longer be resized
        dense = tensor.contiguous()
        return xxhash.xxh3_64_intdigest((ctypes.c_char * dense.nbytes).from_address(dense.data_ptr()))
    return tensor.detach().reshape(-1).view(INTEGERS[min(tensor.element_size(), 8)]).sum()


def values_of(parameters: Mapping[str, torch.Tensor], kind: Kind) -> State:
    sums = [checksum(parameter) for parameter in parameters.values()]
    if sums and isinstance(sums[0], torch.Tensor):
        sums = torch.stack([torch.as_tensor(each) for each in sums]).tolist()  # one wait for the device
    return {Change(kind, name): value for name, value in zip(parameters, sums, strict=True)}


def extra_states(modules: Iterable[tuple[str, nn.Module]]) -> State:
    state: State = {}
    for name, module in modules:
        if type(module).get_extra_state is not nn.Module.get_extra_state:
            tensors: dict[str, torch.Tensor] = {}
            what = f'get_extra_state() of "{name or "the model"}"'
            values = to_json(module.get_extra_state(), "", tensors, what)
            state[Change(Kind.EXTRA_STATE, name)] = repr(values), [int(checksum(t)) for t in tensors.values()]
    return state


def structure_of(layout: Layout) -> State:
    """All that matters of the model but its tensors' values."""
    model = layout.model
    state: State = {}
    for name, parameter in model.named_parameters():
        identity = id(parameter) if name not in layout.rules else None  # those that travel are looked up
        state[Change(Kind.PARAMETER, name)] = identity, parameter.shape, parameter.dtype
        state[Change(Kind.REQUIRES_GRAD, name)] = parameter.requires_grad
    state |= {Change(Kind.BUFFER, name): (b.shape, b.dtype) for name, b in saved_buffers(model).items()}
    state |= {Change(Kind.MODE, name): module.training for name, module in model.named_modules()}
    return state | extra_states(model.named_modules())


def _outline(modules: list[nn.Module]) -> list[object]:
    """It changes whenever the structure does, and is several times quicker to take, since it has no names."""
    outline: list[object] = [extra_states((str(i), module) for i, module in enumerate(modules))]
    for module in modules:
        outline += module.training, *module._modules.values()
        for tensor in module._parameters.values():
            outline.append(tensor is None or (id(tensor), tensor.shape, tensor.dtype, tensor.requires_grad))
        for buffer in module._buffers.values():
            outline.append(buffer is None or (buffer.shape, buffer.dtype))
    return outline


def changes(before: State, after: State) -> list[Change]:
    return [] if before == after else [key for key in before | after if before.get(key) != after.get(key)]


def arranges(change: Change, layout: Layout) -> bool:
    """Setting a mode or freezing a layer is in order in the first batch, which is the same on all workers."""
    return change.kind is Kind.MODE or (change.kind is Kind.REQUIRES_GRAD and change.name in layout.trainable)


class FrozenWatch:
    """A check of which frozen parameters have changed, whose cost does not grow with the model.

    The first check reads them all. Later ones read those that have ever changed or that PyTorch saw a write
    to, and some of the others in turn. So in a large model a first write through `.data` is seen late.
    """

    def __init__(self, tensors: Mapping[str, torch.Tensor]) -> None:
        self._tensors = tensors
        self._sums: State = {}
        self._versions: dict[str, int] = {}  # of the tensors that have a sum
        self._turns = deque(tensors)
        self._ever_changed: set[str] = set()
        self._checked = False

    def begin(self) -> None:
        """Call this before the code that is watched."""
        self._take(self._tensors.keys() - self._versions.keys())

    def forget(self, names: Iterable[str]) -> None:
        """For tensors that were changed on purpose."""
        for name in names:
            self._versions.pop(name, None)

    def changed(self, *, read_all: bool = False) -> list[str]:
        tensors, before = self._tensors, dict(self._sums)
        written = {name for name, version in self._versions.items() if tensors[name]._version != version}
        self._take(
            tensors if read_all or not self._checked else {*self._in_turn(), *written, *self._ever_changed}
        )
        found = [change.name for change in changes(before, self._sums)]
        self._checked = True
        self._ever_changed.update(found)
        return found

    def _in_turn(self) -> Iterator[str]:
        size = 0
        for _ in self._tensors:
            if size < FROZEN_BYTES_A_CHECK:
                yield self._turns[0]
                size += self._tensors[self._turns[0]].nbytes
                self._turns.rotate(-1)

    def _take(self, names: Iterable[str]) -> None:
        tensors = {name: self._tensors[name] for name in sorted(names)}
        self._sums |= values_of(tensors, Kind.FROZEN)
        self._versions |= {name: tensor._version for name, tensor in tensors.items()}


class Watch:
    """A check that a batch left the model as it was, but for the buffers that travel."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.loss_ran = False  # for whoever calls it to set
        self._structure: State = {}
        self._modules: list[nn.Module] = []
        self._outline: list[object] = []
        self._values: State = {}
        self.frozen = FrozenWatch(layout.frozen)
        self._first = True
        self._found: list[Change] = []

    def _current_values(self) -> State:
        return values_of(self.layout.trainable, Kind.TRAINABLE)

    def _take_structure(self) -> None:
        self._structure, self._modules = structure_of(self.layout), list(self.layout.model.modules())
        self._outline = _outline(self._modules)

    def forget(self) -> None:
        """After building the task's optimizer, which may arrange the model as it does on the master."""
        self._structure = {}

    def begin(self) -> None:
        if not self._structure:
            self._take_structure()
        self._values = self._current_values()
        self.frozen.begin()

    def end(self) -> None:
        before = self._structure
        if _outline(self._modules) != self._outline:
            self._take_structure()
        found = changes(before, self._structure) + changes(self._values, self._current_values())
        if self._first and self.loss_ran:
            self._first, found = False, [change for change in found if not arranges(change, self.layout)]
        self._found = self._found or found
        self.check_frozen()

    def check_frozen(self, *, read_all: bool = False) -> None:
        changed = self.frozen.changed(read_all=read_all)
        self._found = self._found or [Change(Kind.FROZEN, name) for name in changed]
        self.raise_if_found()

    def raise_if_found(self) -> None:
        """Also call this before each batch, since the work that met the change may have been dropped."""
        if self._found:
            raise self._found[0].refusal()
