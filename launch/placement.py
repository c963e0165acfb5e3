"""How many more workers a cluster's nodes have room for, and which nodes to give up. It does no I/O."""

import itertools
import math
import numbers
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from ..common.errors import InputError

MAX_FAILURES = 3  # of one worker, with no sample of its own counted in between

Resources = Mapping[str, float]


@dataclass(frozen=True)
class Node:
    """A living node."""

    id: str
    total: Resources
    free: Resources


def checked_resources(given: object) -> dict[str, float]:
    """What one worker needs, by Ray's names. It has one CPU unless that is given."""
    given = {} if given is None else given
    if not isinstance(given, Mapping) or not all(isinstance(name, str) for name in given):
        raise InputError(f'resources must be a dict such as {{"CPU": 4, "GPU": 1}}, not {given!r:.100}.')
    for name, amount in given.items():
        if (
            isinstance(amount, bool)
            or not isinstance(amount, numbers.Real)
            or not 0 <= float(amount) < math.inf
        ):
            raise InputError(f'resources: "{name}" must be a number, 0 or more, not {amount!r:.100}.')
        proper = name.lower().removeprefix("num_").removesuffix("s").upper()
        if proper in ("CPU", "GPU") and name != proper:
            raise InputError(f'resources: Ray has no "{name}". Did you mean "{proper}"?')
    needs = {name: float(amount) for name, amount in {"CPU": 1, **given}.items() if amount}
    if not needs:
        raise InputError("resources: a worker must need something, or any number would fit on a node.")
    if needs.get("GPU", 0) > 1:
        raise InputError('resources: a worker uses one GPU at most. With "GPU": 1, each GPU gets a worker.')
    return needs


def fit(needs: Resources, has: Resources) -> int:
    """How many workers these resources hold."""
    return min(math.floor(has.get(name, 0) / amount + 1e-6) for name, amount in needs.items())


def check_some_node_fits(needs: Resources, nodes: Sequence[Node]) -> None:
    if any(fit(needs, node.total) for node in nodes):
        return
    most = {name: max((node.total.get(name, 0) for node in nodes), default=0) for name in needs}
    raise InputError(
        f"no node of the Ray cluster fits a worker, which needs {_listed(needs)}. The most that a node has "
        f"is {_listed(most)}. Ask for less, or set cluster.wait_timeout to wait so long for such a node."
    )


def _listed(resources: Resources) -> str:
    return ", ".join(f"{name} {amount:,.12g}" for name, amount in resources.items())


class Placement:
    """The workers that run on each node, and their failures."""

    def __init__(self, needs: Resources, least: int, most: int) -> None:
        self._needs, self._least, self._most = needs, least, most
        self.given_up: set[str] = set()  # nodes that get no more workers
        self._node_of: dict[str, str] = {}  # for the running workers, by name
        self._failures: Counter[str] = Counter()
        self._samples_at_failure: dict[str, int] = {}

    def to_request(self, nodes: Sequence[Node], pending: int) -> int:
        """How many more to ask for, besides those that have no node yet.

        An autoscaler adds a node for any request that does not fit, so only the least number may not.
        """
        running = len(self._node_of)
        wanted = max(running + sum(self._room(node) for node in nodes), self._least)
        return max(0, min(wanted, self._most) - running - pending)

    def placed(self, node: str, host: str) -> str:
        """Returns the worker's name. It takes over that of one that has ended there."""
        names = (f"{host}-{node[:8]}-{number}" for number in itertools.count(1))
        name = next(name for name in names if name not in self._node_of)
        self._node_of[name] = node
        return name

    def failed(self, name: str, samples: int, *, refused: bool) -> bool:
        """Returns whether its node is given up. `samples` have counted under this name in the whole run."""
        node = self._node_of.pop(name)
        if samples != self._samples_at_failure.get(name):
            self._samples_at_failure[name], self._failures[name] = samples, 0
        self._failures[name] += 1
        if refused or self._failures[name] >= MAX_FAILURES:
            self.given_up.add(node)
        return node in self.given_up

    def is_hopeless(self, nodes: Sequence[Node]) -> bool:
        """Whether there are too few workers because of living nodes that were given up."""
        running = Counter(self._node_of.values())
        possible = sum(running[n.id] if n.id in self.given_up else self._holds(n) for n in nodes)
        return possible < self._least and any(node.id in self.given_up for node in nodes)

    def _room(self, node: Node) -> int:
        if node.id in self.given_up:
            return 0
        running = sum(each == node.id for each in self._node_of.values())
        return max(0, min(self._holds(node) - running, fit(self._needs, node.free)))

    def _holds(self, node: Node) -> int:
        count = fit(self._needs, node.total)
        if gpu := self._needs.get("GPU"):  # the leftovers of two GPUs do not add up
            count = min(count, int(node.total.get("GPU", 0)) * fit({"GPU": gpu}, {"GPU": 1}))
        return count
