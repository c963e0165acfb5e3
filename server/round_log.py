"""A file with a line of JSON for a round: each round once, through kills, resumes and a full disk."""

import logging
import os
import re
from pathlib import Path

from ..common.errors import RunError
from ..rounds.records import Evaluation, RoundRecord

log = logging.getLogger(__name__)

MAX_UNWRITTEN_BYTES = 64 * 2**20


class RoundLog:
    """An open `rounds.jsonl` or `evaluations.jsonl`."""

    def __init__(self, path: Path, rounds_done: int) -> None:
        """Cuts off what follows round `rounds_done`, since those rounds will run again."""
        self.path = path
        self._unwritten = bytearray()
        self._failing = False
        path.touch()
        self._file = path.open("r+b", buffering=0)
        end = position = self.newest = self.cut = 0
        with path.open("rb") as lines:
            for line in lines:
                position += len(line)
                number = re.search(rb'"round":\s*(\d+)', line)
                if number and line.endswith(b"\n") and int(number[1]) <= rounds_done:
                    end, self.newest = position, int(number[1])
                else:
                    self.cut += 1
        self._file.truncate(end)
        self._file.seek(end)

    def append(self, record: RoundRecord | Evaluation) -> None:
        """What cannot be written now is kept, and written with the next line."""
        self._unwritten += record.model_dump_json().encode() + b"\n"
        try:
            self.flush()
        except OSError as error:
            if len(self._unwritten) > MAX_UNWRITTEN_BYTES:
                raise RunError(f"{self.path} has been unwritable for too long: {error.strerror}.") from None
            if not self._failing:
                log.error("cannot write %s: %s. The run goes on, and keeps trying", self.path, error.strerror)
            self._failing = True

    def flush(self) -> None:
        while self._unwritten:
            del self._unwritten[: self._file.write(self._unwritten)]
        self._failing = False

    def sync(self) -> None:
        os.fsync(self._file.fileno())
