"""Overlapped uploads that wait to count, and the rule for when a round has enough of them."""

from collections.abc import Collection

from .assignment import RoundPlan
from .round import Arrival


class Inbox:
    """A queue of arrivals, from which each round takes its own.

    With free workers a round takes about a whole batch, in the order of arrival, and the next makes up for
    what it was off by. In a pipeline it takes one upload from each worker.
    """

    def __init__(self, batch_size: int) -> None:
        self.batch_size = batch_size
        self.arrivals: list[Arrival] = []
        self._owed = 0.0

    def drop_unusable(self, plan: RoundPlan) -> list[Arrival]:
        """Those that are too far behind or, in a pipeline, of a worker that is no longer part of it."""

        def usable(arrival: Arrival) -> bool:
            work = plan.assignments.get(arrival.name)
            return bool(plan.free or (work and work.depth)) and _lag(arrival, plan) <= plan.max_lag

        dropped = [each for each in self.arrivals if not usable(each)]
        self.arrivals = [each for each in self.arrivals if each not in dropped]
        return dropped

    def has_enough(self, plan: RoundPlan, working: Collection[str]) -> bool:
        """`working` are the plan's workers from which more uploads will come."""
        if not plan.free:
            return set(working) <= {each.name for each in self.arrivals}
        needed, slack = self._needed(plan)
        return not working or sum(each.response.assignment.batch for each in self.arrivals) >= needed - slack

    def take(self, plan: RoundPlan) -> list[Arrival]:
        if plan.free:
            taken, (needed, slack) = [], self._needed(plan)
            while self.arrivals and needed > slack:
                taken.append(self.arrivals.pop(0))
                needed -= taken[-1].response.assignment.batch
            self._owed = max(min(needed, self.batch_size / 2), -self.batch_size / 2)
        else:
            taken = list({each.name: each for each in reversed(self.arrivals)}.values())  # the oldest of each
            self.arrivals, self._owed = [each for each in self.arrivals if each not in taken], 0.0
        for arrival in taken:
            # A free round is filled by samples, so each keeps its weight. In a pipeline they must sum to 1.
            work = arrival.response.assignment if plan.free else plan.assignments[arrival.name]
            arrival.lag, arrival.weight = _lag(arrival, plan), work.weight
        return taken

    def _needed(self, plan: RoundPlan) -> tuple[float, float]:
        """The samples still to come, and how many fewer will do: half an upload."""
        ahead = [work.batch for work in plan.assignments.values() if work.depth]
        in_lockstep = sum(work.batch for work in plan.assignments.values()) - sum(ahead)
        needed = max(self.batch_size - in_lockstep + self._owed, 1)
        return needed, min(sum(ahead) / len(ahead), needed) / 2


def _lag(arrival: Arrival, plan: RoundPlan) -> int:
    assert arrival.upload
    return plan.round - 1 - arrival.upload.version
