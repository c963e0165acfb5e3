"""A worker's own decisions: what it computes next, and what it drops. The simulator runs them too."""

from typing import Generic, Protocol, TypeVar


class Job(Protocol):
    """What the queue must know of an assignment."""

    @property
    def round(self) -> int: ...
    @property
    def serial(self) -> int: ...
    @property
    def trial(self) -> bool: ...


J = TypeVar("J", bound=Job)


class WorkQueue(Generic[J]):
    """The assignments that a worker holds, from their arrival until their uploads are sent."""

    def __init__(self) -> None:
        self.held: list[J] = []  # in the order in which they are computed and sent

    def assigned(self, job: J) -> list[J]:
        """Overlapped work queues up. Work in lockstep replaces all other. Returns what is dropped."""
        dropped = self.drop([each for each in self.held if not (job.serial and each.serial)])
        self.held.append(job)
        return dropped

    def update_begins(self, version: int) -> list[J]:
        """Work in lockstep is worthless once its round has ended. Returns what is dropped."""
        return self.drop([job for job in self.held if not (job.serial or job.trial) and job.round <= version])

    def drop(self, jobs: list[J]) -> list[J]:
        self.held = [job for job in self.held if job not in jobs]
        return jobs
