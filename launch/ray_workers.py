"""Keep a Ray cluster filled with workers, as actors of the caller. Ray ends them if the caller dies."""

import contextlib
import json
import sys
import time
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import ray
from ray._private.state import available_resources_per_node  # a DeveloperAPI, with no shorter name
from ray.exceptions import RayError, RayTaskError

from ..common.errors import InputError, RunError, describe
from ..common.text import printable
from .failures import ChildTraceback, Failure
from .placement import MAX_FAILURES, Node, Placement, Resources
from .private_folder import PrivateFolder

LOOK_SECONDS = 1.0
LAST_WORDS_SECONDS = 3.0  # for dismissed workers to hand in their exceptions


def living_nodes() -> list[Node]:
    free = available_resources_per_node()
    living = [node for node in ray.nodes() if node["Alive"]]
    return [Node(node["NodeID"], node["Resources"], free.get(node["NodeID"], {})) for node in living]


def _actor_class() -> Any:
    """A local class travels by value, so even a node that lacks gradcode can say which node it is."""

    class GradcodeWorker:
        def node(self) -> tuple[str, str]:
            import socket

            return ray.get_runtime_context().get_node_id(), socket.gethostname()

        def work(self, name: str, arguments: dict[str, Any]) -> Failure | None:
            from .ray_worker import work

            return work(name=name, **arguments)

    return ray.remote(GradcodeWorker)


@dataclass
class _Actor:
    """An actor, and the call of it that is awaited: `node` until it has a name, and then `work`."""

    handle: Any
    call: Any
    name: str | None = None


class RayWorkers:
    """The workers of one run. Ray chooses their nodes, so they leave other jobs' resources alone."""

    def __init__(
        self, needs: Resources, placement: Placement, folder: PrivateFolder, arguments: Mapping[str, Any]
    ) -> None:
        """`arguments` are those of `ray_worker.work` that the folder and the resources do not tell."""
        self._placement, self._folder = placement, folder
        custom = dict(needs)
        cpus, gpus, memory = (custom.pop(name, 0) for name in ("CPU", "GPU", "memory"))
        self._options = {"num_cpus": cpus, "num_gpus": gpus, "memory": memory or None, "resources": custom}
        # Ray hides the other GPUs from an actor.
        self._own_arguments = {"device": "cuda" if gpus else "cpu", "threads": max(1, int(cpus)), **arguments}
        self._arguments: Any = None  # in Ray's object store, once the master has an address
        self._class = _actor_class()
        self._actors: list[_Actor] = []
        self._next_look = 0.0
        self._dismissed = False
        self._failed_starts = 0  # looks in a row at which an actor had died before it named its node
        self._newest_failure: Failure | None = None

    def tend(self) -> None:
        """Call it often. Raises InputError or RunError if too few workers can run."""
        if self._dismissed or time.monotonic() < self._next_look or not self._folder.address.exists():
            return
        self._next_look = time.monotonic() + LOOK_SECONDS
        if self._arguments is None:
            folder = self._folder
            pickled = folder.task.read_bytes() if folder.task.exists() else None
            known = {"address": folder.address.read_text(), "pickled": pickled}
            self._arguments = ray.put(self._own_arguments | known)
        try:
            self._take_answers(timeout=0)
            if not self._dismissed:
                self._fill(living_nodes())
        except RayError as error:
            raise RunError(f"the Ray cluster failed: {_in_short(error)}") from error

    def hear_last_words(self) -> None:
        """After a run that failed: leave the workers' exceptions in the folder."""
        self._dismissed = True
        self._end([actor for actor in self._actors if not actor.name])
        self._take_answers(timeout=LAST_WORDS_SECONDS)

    def close(self) -> None:
        self._end(list(self._actors))

    def _end(self, actors: list[_Actor]) -> None:
        for actor in actors:
            self._actors.remove(actor)
            with contextlib.suppress(RayError):
                ray.kill(actor.handle)

    def _fill(self, nodes: list[Node]) -> None:
        none_runs = not any(actor.name for actor in self._actors)
        cannot_start = none_runs and self._failed_starts >= MAX_FAILURES
        if (failure := self._newest_failure) and (cannot_start or self._placement.is_hopeless(nodes)):
            kind = InputError if failure.bad_input else RunError
            cause = ChildTraceback(failure.traceback) if failure.traceback else None
            raise kind(f"too few workers can run on the Ray cluster: {failure.message}") from cause
        avoided = ",".join(node.id for node in nodes if node.id in self._placement.given_up)
        where = {"label_selector": {"ray.io/node-id": f"!in({avoided})"}} if avoided else {}
        pending = sum(not actor.name for actor in self._actors)
        for _ in range(self._placement.to_request(nodes, pending)):
            try:
                handle = self._class.options(**self._options, **where).remote()
            except ValueError as error:
                raise InputError(f"resources: {error}") from None
            self._actors.append(_Actor(handle, handle.node.remote()))

    def _take_answers(self, timeout: float) -> None:
        by_call = {actor.call: actor for actor in self._actors}
        answered = ray.wait(list(by_call), num_returns=len(by_call), timeout=timeout)[0] if by_call else []
        a_start_failed = False
        for actor in map(by_call.__getitem__, answered):
            try:
                answer = ray.get(actor.call)
            except RayError as error:
                answer = Failure(f"{actor.name or 'a worker'} ended: {_in_short(error)}", False, "", True)
            if actor.name:
                self._end([actor])
                self._worker_ended(actor.name, answer)
            elif isinstance(answer, Failure):
                self._end([actor])
                self._newest_failure, a_start_failed = answer, True
                _warn(answer.message)
            else:
                self._begin_work(actor, *answer)
        self._failed_starts += a_start_failed

    def _begin_work(self, actor: _Actor, node: str, host: str) -> None:
        self._failed_starts = 0
        if node in self._placement.given_up:  # it was asked for before that
            self._end([actor])
            return
        actor.name = self._placement.placed(node, host)
        actor.call = actor.handle.work.remote(actor.name, self._arguments)

    def _worker_ended(self, name: str, failure: Failure | None) -> None:
        if not (failure and failure.fatal):
            self._dismissed = True
            if failure:
                failure.save(self._folder.workers / f"{name}.json")
        elif not self._dismissed:
            report = self._folder.samples
            samples = json.loads(report.read_text()).get(name, 0) if report.exists() else 0
            self._newest_failure = failure
            _warn(failure.message)
            if self._placement.failed(name, samples, refused=failure.bad_input):
                _warn(f"the node of {name} gets no more workers")


def _in_short(error: RayError) -> str:
    """Ray's messages begin with many lines about the actor, and end with the cause."""
    if isinstance(error, RayTaskError):
        return describe(error.cause)
    return str(error).strip().rpartition("\n")[2].strip()


def _warn(message: str) -> None:
    """As the master's log does it. The caller's own logging stays as it is."""
    with contextlib.suppress(OSError, ValueError):
        print(f"{time.strftime('%H:%M:%S')} warning: {printable(message)}", file=sys.stderr, flush=True)
