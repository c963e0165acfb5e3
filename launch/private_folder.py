"""The temporary folder through which one call of `train` and its children pass files."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


class PrivateFolder:
    """The names of the files in it."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.task = path / "task.pickle"
        self.config = path / "config.json"
        self.finished_run = path / "run"  # a link to the run folder, once all is saved there
        self.master_failure = path / "failure.json"
        self.workers = path / "workers"  # a failure for each
        # For a caller that starts the workers itself:
        self.address = path / "address"  # the master's, once it has rounds for them
        self.samples = path / "samples.json"  # how many have counted so far, by worker


@contextmanager
def private_folder() -> Iterator[PrivateFolder]:
    """A new one, which only this user can open."""
    with tempfile.TemporaryDirectory(prefix="gradcode-", ignore_cleanup_errors=True) as path:
        folder = PrivateFolder(Path(path).absolute())
        folder.workers.mkdir()
        yield folder
