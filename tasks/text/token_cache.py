"""Arrays that are written once from data files, kept on disk, and mapped into memory."""

import hashlib
import json
import logging
import os
import shutil
import tempfile
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock
from numpy.typing import ArrayLike, NDArray

from ...common.errors import InputError
from ...common.files import cache_folder, sync
from ...common.text import byte_size

log = logging.getLogger(__name__)

VERSION = 1  # raise it when the same files would give other arrays
MIN_BYTES_TO_KEEP = 2**21  # smaller data is read again in seconds

Append = Callable[[str, ArrayLike], None]


@dataclass(frozen=True)
class Stored:
    """Read-only arrays by name, and the JSON value that their writer returned."""

    arrays: dict[str, NDArray[Any]]
    report: Any


def stored(
    files: Sequence[Path], settings: Any, dtypes: Mapping[str, Any], write: Callable[[Append], Any]
) -> Stored:
    """What `write` appends to the arrays named in `dtypes`, for these files' content and these settings.

    Of several processes that start together, one writes and the others wait. Nothing half-written is used.
    """
    cache, size = cache_folder() / "tokens", sum(path.stat().st_size for path in files if path.exists())
    try:
        if size >= MIN_BYTES_TO_KEEP and _is_writable(cache):
            folder = cache / _key(files, settings)
            with FileLock(folder.with_suffix(".lock")):
                with suppress(OSError, ValueError):
                    return _open(folder, dtypes)
                log.info("reading %s of data into %s", byte_size(size), folder)
                _write(folder, dtypes, write)
                return _open(folder, dtypes)
        with tempfile.TemporaryDirectory(prefix="gradcode-tokens-") as scratch:
            _write(Path(scratch, "tokens"), dtypes, write)
            return _open(Path(scratch, "tokens"), dtypes)  # a mapping outlives its file's name
    except OSError as error:
        raise InputError(
            f"the tokens of {files[0]} cannot be kept on disk: {error}. Make room, or set XDG_CACHE_HOME "
            "to another folder."
        ) from None


def _is_writable(folder: Path) -> bool:
    with suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
    return os.access(folder, os.W_OK)


def _key(files: Sequence[Path], settings: Any) -> str:
    contents = []
    for path in files:
        try:
            with path.open("rb") as file:
                contents.append([path.suffix.lower(), hashlib.file_digest(file, "sha256").hexdigest()])
        except OSError as error:
            raise InputError(f"{path}: cannot be read: {error.strerror}.") from None
    return hashlib.sha256(json.dumps([VERSION, contents, settings]).encode()).hexdigest()[:32]


def _write(folder: Path, dtypes: Mapping[str, Any], write: Callable[[Append], Any]) -> None:
    """The index comes last, and marks the folder as whole."""
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    try:
        with ExitStack() as stack:
            outputs = {name: stack.enter_context((folder / name).open("wb")) for name in dtypes}

            def append(name: str, values: ArrayLike) -> None:
                outputs[name].write(np.asarray(values, dtypes[name]).tobytes())

            report = write(append)
            sizes = {name: output.tell() for name, output in outputs.items()}
        if sum(sizes.values()) >= MIN_BYTES_TO_KEEP:
            for name in dtypes:
                sync(folder / name)
        (folder / "index.json").write_text(json.dumps({"sizes": sizes, "report": report}))
    except BaseException:
        shutil.rmtree(folder, ignore_errors=True)
        raise


def _open(folder: Path, dtypes: Mapping[str, Any]) -> Stored:
    index = json.loads((folder / "index.json").read_text())
    arrays: dict[str, NDArray[Any]] = {}
    for name, dtype in dtypes.items():
        size = (folder / name).stat().st_size
        if size != index["sizes"][name]:
            raise ValueError(f"{folder / name} has lost its end")
        arrays[name] = np.memmap(folder / name, dtype, mode="r") if size else np.empty(0, dtype)
    return Stored(arrays, index["report"])
