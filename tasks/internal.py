"""The bases of the tasks that gradcode itself defines."""

from collections.abc import Collection, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from .data import Augmented, Unreadable
from .findings import Findings
from .task import Task


class InternalTask(Task):
    """A built-in task or an adapter, with methods that are no part of the public `Task`."""

    findings: Findings

    def default_settings(self, given: Collection[str]) -> dict[str, Any]:
        """Values by key, such as "train.lr" or "task.revision". The keys in `given` keep the user's values.

        The master writes the result into the run's config, so workers and a resume get the same.
        """
        return {}

    def set_length(self, rounds: int, batch_size: int) -> None:
        """Hear how long the run is, before `model` is called. A full batch has the data set's size."""


class CheckedTask(InternalTask):
    """A built-in task that reads files, and collects what is wrong with them in `findings`.

    Its constructor notes whatever is quick to find, and raises only if it cannot go on looking.
    """

    train: Any
    val: Any

    def dataset(self) -> Any:
        return self.train

    def read_everything(self) -> None:
        """Open every image file, and note those that cannot be used. Other data is in memory already."""
        on_disk = [split for split in (self.train, self.val) if isinstance(split, Augmented)]
        for images in on_disk:
            for error in filter(None, _read_errors(images)):
                self.findings.note("unusable images", error, fatal=True, advice="A run would leave them out.")


def _read_errors(images: Any) -> Iterator[str]:
    """For each sample, why it cannot be read, or "" if it can."""

    def read(index: int) -> str:
        try:
            images[index]
        except Unreadable as error:
            return str(error)
        return ""

    with ThreadPoolExecutor(8) as pool:
        for start in range(0, len(images), 1024):  # `map` would queue the whole data set at once
            yield from pool.map(read, range(len(images))[start : start + 1024])


def findings_of(task: Task) -> Findings:
    return task.findings if isinstance(task, InternalTask) else Findings()
