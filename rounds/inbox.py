"""Overlapped uploads that wait to count, and the rule for when a round has enough of them."""

from collections import deque

from .assignment import RoundPlan
from .round import Arrival


class Inbox:
    """A queue of arrivals, from which each round takes its own.

    With free workers a round takes about a whole batch, in the order of arrival, and the next makes up for
    what it was off by. In a pipeline it takes one upload from each worker.

    Only `begin` and `take` cost time in proportion to the number of workers, and each runs once a round.
    """

    def __init__(self, batch_size: int) -> None:
        self.batch_size = batch_size
        self.arrivals: deque[Arrival] = deque()
        self._plan: RoundPlan | None = None  # from `begin` until `take`
        self._expected: set[str] = set()  # the workers for which the round may still wait
        self._samples = 0  # in `arrivals`
        self._needed = self._slack = 0.0  # the samples that a free round takes, and how many fewer will do
        self._owed = 0.0  # what the last free round was short of

    def begin(self, plan: RoundPlan) -> list[Arrival]:
        """Open a round. Returns the arrivals that it drops, as `add` would."""
        ahead = {name: work.batch for name, work in plan.assignments.items() if work.depth}
        in_lockstep = sum(work.batch for work in plan.assignments.values() if not work.depth)
        self._plan, self._expected = plan, set(ahead)
        self._needed = max(self.batch_size - in_lockstep + self._owed, 1)
        self._slack = min(sum(ahead.values()) / max(len(ahead), 1), self._needed) / 2  # half an upload
        waiting, self.arrivals, self._samples = self.arrivals, deque(), 0
        return [arrival for arrival in waiting if not self.add(arrival)]

    def add(self, arrival: Arrival) -> bool:
        """Returns False if it is dropped: it is too far behind, or its worker is not in the pipeline."""
        if plan := self._plan:
            work = plan.assignments.get(arrival.name)
            if _lag(arrival, plan) > plan.max_lag or not (plan.free or (work and work.depth)):
                return False
            if not plan.free:
                self._expected.discard(arrival.name)
        self.arrivals.append(arrival)
        self._samples += arrival.response.assignment.batch
        return True

    def expect_no_more(self, name: str) -> None:
        """This worker holds no overlapped work, so the round must not wait for it."""
        self._expected.discard(name)

    def has_enough(self, plan: RoundPlan) -> bool:
        return not self._expected or (plan.free and self._samples >= self._needed - self._slack)

    def take(self, plan: RoundPlan) -> list[Arrival]:
        """Close the round. Returns the arrivals that count in it, each with its lag and weight."""
        taken = self._take_a_batch() if plan.free else self._take_one_of_each()
        for arrival in taken:
            # A free round is filled by samples, so each keeps its weight. In a pipeline they must sum to 1.
            work = arrival.response.assignment if plan.free else plan.assignments[arrival.name]
            arrival.lag, arrival.weight = _lag(arrival, plan), work.weight
        self._plan = None
        return taken

    def _take_a_batch(self) -> list[Arrival]:
        taken, needed = [], self._needed
        while self.arrivals and needed > self._slack:
            taken.append(self.arrivals.popleft())
            needed -= taken[-1].response.assignment.batch
        self._owed = max(min(needed, self.batch_size / 2), -self.batch_size / 2)
        return taken

    def _take_one_of_each(self) -> list[Arrival]:
        oldest = {each.name: each for each in reversed(self.arrivals)}
        self.arrivals = deque(each for each in self.arrivals if each is not oldest[each.name])
        self._owed = 0.0
        return list(oldest.values())


def _lag(arrival: Arrival, plan: RoundPlan) -> int:
    assert arrival.upload
    return plan.round - 1 - arrival.upload.version
