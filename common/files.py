"""Read text however it was saved, and write so that a kill leaves either the old content or the new."""

import codecs
import itertools
import json
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from .errors import InputError


def read_text(path: Path, label: str | None = None) -> str:
    """Read UTF-8, -16 or -32, with or without a byte-order mark, and with any line ending."""
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise InputError(f"{label or path}: cannot be read: {error.strerror}.") from None
    try:
        text = raw.decode(encoding_of(raw))
    except UnicodeDecodeError as error:
        lines = raw[: error.start].decode(encoding_of(raw), "replace").removeprefix("\ufeff").split("\n")
        raise InputError(
            f"{label or path}: line {len(lines)} is not valid {error.encoding}, at column "
            f"{len(lines[-1]) + 1}. If it is in another encoding, save it as UTF-8."
        ) from None
    return text.removeprefix("\ufeff").replace("\r\n", "\n").replace("\r", "\n")


def text_lines(path: Path) -> Iterator[str]:
    """As `read_text`, for a file too long to hold. A byte that cannot be decoded becomes U+FFFD."""
    try:
        with path.open("rb") as file:
            encoding = encoding_of(file.read(4))
        with path.open(encoding=encoding, errors="replace") as lines:
            yield from (line.removeprefix("\ufeff") for line in lines)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}.") from None


def read_json(path: Path, object_hook: Callable[[dict[str, Any]], Any] | None = None) -> Any:
    text = read_text(path)
    try:
        return json.loads(text, object_hook=object_hook, strict=False)
    except (ValueError, RecursionError) as error:
        cause = f"not valid JSON: {error}" if text.strip() else "the file is empty"
        raise InputError(f"{path}: {cause}.") from None


def encoding_of(raw: bytes) -> str:
    """From the byte-order mark or, since text has no NUL, from where the zero bytes are."""
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if 0 in raw[:2]:
        return "utf-16-be" if raw[0] == 0 else "utf-16-le"
    return "utf-8"


def cache_folder() -> Path:
    """For what can be fetched or computed again."""
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "gradcode")


def numbered(stem: str) -> Iterator[str]:
    """stem, stem-2, stem-3 and so on, for a caller that needs a name which is not taken."""
    yield stem
    for n in itertools.count(2):
        yield f"{stem}-{n}"


def sync(path: Path) -> None:
    """Make a file's content, or a folder's list of names, durable."""
    windows = sys.platform == "win32"  # it syncs only files, and only those that are open for writing
    if windows and path.is_dir():
        return
    descriptor = os.open(path, os.O_RDWR if windows else os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yields a path to write to, which then takes the place of `path`."""
    partial = path.with_name(f".{path.name}.partial")
    try:
        partial.touch()
        mode = partial.stat().st_mode  # safetensors would leave the file readable by its owner alone
        yield partial
        partial.chmod(mode)
        sync(partial)
        partial.replace(path)
        sync(path.parent)
    finally:
        partial.unlink(missing_ok=True)
