"""Read a text file of any size in pieces, however it was saved."""

import codecs
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TextIO

from ...common.errors import InputError
from ...common.files import encoding_of

UNDECODABLE = "\udfff"  # half of a surrogate pair, which no valid file decodes to
codecs.register_error("gradcode.mark", lambda error: (UNDECODABLE, getattr(error, "end", 0)))
MAX_LINE = 2**22  # characters. A longer line comes in several chunks


def lines(path: Path) -> Iterator[str]:
    return _pieces(path, lambda file: file.readline())


def chunks(path: Path, size: int) -> Iterator[str]:
    """Each has `size` characters and the rest of the line."""
    return _pieces(path, lambda file: file.read(size) + file.readline(MAX_LINE))


def _pieces(path: Path, read: Callable[[TextIO], str]) -> Iterator[str]:
    """UTF-8, -16 or -32, without the byte-order mark and with "\\n" for every line ending."""
    try:
        with path.open("rb") as raw:
            encoding = encoding_of(raw.read(4))
        with path.open(encoding=encoding, errors="gradcode.mark") as file:
            line, piece = 1, read(file).removeprefix("\ufeff")
            while piece:
                if "\0" in piece:
                    line += piece.count("\n", 0, piece.index("\0"))
                    raise InputError(
                        f"{path}: line {line} has a zero byte, so the file is binary, or UTF-16 without a "
                        "byte-order mark. Save it as UTF-8."
                    )
                if UNDECODABLE in piece:
                    before = piece.partition(UNDECODABLE)[0].split("\n")
                    raise InputError(
                        f"{path}: line {line + len(before) - 1} is not valid {encoding}, at column "
                        f"{len(before[-1]) + 1}. If it is in another encoding, save it as UTF-8."
                    )
                yield piece
                line, piece = line + piece.count("\n"), read(file)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}.") from None
