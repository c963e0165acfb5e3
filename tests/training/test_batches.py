"""Any container of tensors reaches the device, and keeps its type."""

from collections import OrderedDict, UserDict, UserList, defaultdict, deque, namedtuple
from collections.abc import Mapping
from dataclasses import dataclass, field
from operator import attrgetter, itemgetter
from types import MappingProxyType, SimpleNamespace

import numpy as np
import pytest
import torch
from torch.nn.utils.rnn import pack_sequence
from torch.utils.data import TensorDataset
from torchvision import tv_tensors
from transformers import BatchEncoding, BatchFeature

from gradcode.training.batches import to_device

Pair = namedtuple("Pair", "x name")


@dataclass(frozen=True, slots=True)
class Frozen:
    """A dataclass whose constructor cannot make a copy."""

    source: object
    x: object = field(init=False)

    def __post_init__(self):
        object.__setattr__(self, "x", self.source)


class Plain:
    """A batch class with no base and no `to`."""

    def __init__(self, x):
        self.x = x


class ReadOnly(Mapping):
    """A mapping that cannot be assigned to, or built from a dict."""

    def __init__(self, x):
        self._values = {"x": x}

    def __getitem__(self, key):
        return self._values[key]

    def __iter__(self):
        return iter(self._values)

    def __len__(self):
        return len(self._values)


class DottedDict(dict):
    """A dict whose keys read as attributes."""

    __getattr__ = dict.__getitem__


class OwnDict(dict):
    """A dict that is its own `__dict__`."""

    def __init__(self, x):
        super().__init__(x=x)
        self.__dict__ = self


KEY, FIRST, ATTRIBUTE = itemgetter("x"), itemgetter(0), attrgetter("x")
CONTAINERS = {
    "dict": (lambda x: {"x": x, "name": "a"}, KEY),
    "OrderedDict": (lambda x: OrderedDict(x=x), KEY),
    "defaultdict": (lambda x: defaultdict(list, x=x), KEY),
    "UserDict": (lambda x: UserDict(x=x), KEY),
    "proxy": (lambda x: MappingProxyType({"x": x}), KEY),
    "read-only mapping": (ReadOnly, KEY),
    "dotted dict": (lambda x: DottedDict(x=x), ATTRIBUTE),
    "own dict by key": (OwnDict, KEY),
    "own dict by attribute": (OwnDict, ATTRIBUTE),
    "BatchEncoding": (lambda x: BatchEncoding({"x": x}), ATTRIBUTE),
    "BatchFeature": (lambda x: BatchFeature({"x": x}), KEY),
    "list": (lambda x: [x, None], FIRST),
    "UserList": (lambda x: UserList([x]), FIRST),
    "deque": (lambda x: deque([x]), FIRST),
    "tuple": (lambda x: (x, 1), FIRST),
    "namedtuple": (lambda x: Pair(x, "a"), ATTRIBUTE),
    "torch.max's result": (lambda x: torch.return_types.max((x, x)), attrgetter("values")),
    "frozen dataclass": (Frozen, ATTRIBUTE),
    "SimpleNamespace": (lambda x: SimpleNamespace(x=x), ATTRIBUTE),
    "plain object": (Plain, ATTRIBUTE),
}


@pytest.mark.parametrize("kind", CONTAINERS)
def test_a_container_is_moved_with_what_is_nested_in_it_and_the_original_stays(kind):
    make, take = CONTAINERS[kind]
    batch = make([{"deep": make(torch.ones(2))}])
    moved = to_device(batch, "meta")
    inner = take(moved)[0]["deep"]
    assert type(moved) is type(inner) is type(batch)
    assert take(inner).is_meta
    assert take(take(batch)[0]["deep"]).is_cpu


def test_tensors_keep_their_dtypes():
    dtypes = [torch.float64, torch.float32, torch.bfloat16, torch.int64, torch.uint8, torch.bool]
    moved = to_device([torch.ones(1, dtype=dtype) for dtype in dtypes], torch.device("meta"))
    assert [(t.dtype, t.is_meta) for t in moved] == [(dtype, True) for dtype in dtypes]


def test_a_packed_sequence_keeps_its_batch_sizes_on_the_cpu():
    packed = pack_sequence([torch.ones(1), torch.ones(2)], enforce_sorted=False)
    moved = to_device({"x": packed}, "meta")["x"]
    assert type(moved) is type(packed)
    assert [part.device.type for part in moved] == ["meta", "cpu", "meta", "meta"]


def test_torchvisions_boxes_keep_their_format():
    boxes = tv_tensors.BoundingBoxes([[1, 2, 3, 4]], format="XYWH", canvas_size=(8, 9))
    (moved,) = to_device([boxes], "meta")
    assert (type(moved), moved.format, moved.canvas_size) == (type(boxes), boxes.format, (8, 9))
    assert moved.is_meta


@pytest.mark.parametrize("returns_itself", [True, False])
def test_an_objects_own_to_decides_what_moves(returns_itself):
    class Padded(dict):
        def to(self, device):
            self["x"] = self["x"].to(device)
            return self if returns_itself else None

    moved = to_device(Padded(x=torch.ones(1), lengths=torch.ones(1)), "meta")
    assert (moved["x"].is_meta, moved["lengths"].is_cpu) == (True, True)


def test_what_holds_no_part_of_the_batch_is_passed_on_as_it_is():
    others = ["a", 1.5, None, np.ones(2), range(3), len, torch.Tensor, torch.float32, torch.Size([2])]
    others += [{"names": ["a"]}, TensorDataset(torch.ones(1))]
    moved = to_device([*others, torch.ones(1)], "meta")
    assert list(map(id, moved[:-1])) == list(map(id, others))


def test_a_tensor_that_appears_twice_is_moved_once_and_a_cycle_ends():
    x = torch.ones(1)
    batch = {"inputs": x, "labels": x}
    batch["owner"] = Plain(batch)
    moved = to_device(batch, "meta")
    assert moved["inputs"] is moved["labels"]
    assert moved["inputs"].is_meta
