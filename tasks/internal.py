"""The bases of the tasks that gradcode itself defines."""

from collections.abc import Collection, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

from .data import Augmented, Unreadable
from .findings import Findings
from .task import Task


@dataclass(frozen=True)
class Role:
    """What a built-in task is built for, where the data stays at its sites.

    Its constructor takes this as `role`. At a site, `root` is one shard. On the master it is None or holds
    validation data, and no training data in it is read.
    """

    holds_shard: bool
    agreed: Mapping[str, Any] | None = None  # from `CheckedTask.agree`; None while the sites are surveyed
    samples: int = 0  # in all the shards that were surveyed
    validation_samples: int = 0  # likewise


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

    def survey(self) -> dict[str, Any]:
        """What the master must know of this shard to build the model, as JSON. It leaves the site."""
        return {}

    @classmethod
    def agree(cls, options: Mapping[str, Any], surveys: Mapping[str, Mapping[str, Any]]) -> dict[str, Any]:
        """On the master: what all must build alike, as JSON, from the [task] table and the shards' surveys.

        A survey's key names its shard and worker, for messages. A shard that does not fit the result is
        refused later, when its own constructor raises Shareable.
        """
        return {}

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
