"""Pieces of frozen weights on a worker's disk, each in a file that is named by its SHA-256."""

import logging
import os
import secrets
from contextlib import suppress
from pathlib import Path

from ..training.frozen import digest_of
from ..training.layout import Bytes

log = logging.getLogger(__name__)


class PieceCache:
    """A folder that workers may share, and that may be emptied at any time. A fault costs only traffic."""

    def __init__(self, folder: Path | None) -> None:
        self._folder = folder / "frozen" if folder else None
        self._warned = False

    def get(self, digest: bytes) -> bytes | None:
        if not self._folder:
            return None
        try:
            data = (self._folder / digest.hex()).read_bytes()
        except OSError:
            return None
        return data if digest_of(data) == digest else None

    def put(self, digest: bytes, data: Bytes) -> None:
        if not self._folder:
            return
        partial = self._folder / f".{secrets.token_hex(8)}.partial"
        try:
            self._folder.mkdir(mode=0o700, parents=True, exist_ok=True)  # the weights may be private
            partial.write_bytes(data)
            os.replace(partial, self._folder / digest.hex())
        except OSError as error:
            with suppress(OSError):
                partial.unlink()
            if not self._warned:
                log.warning(
                    "cannot write to %s (%s), so a restart fetches the frozen weights again. Set --cache-dir",
                    *(self._folder, error.strerror),
                )
            self._warned = True
