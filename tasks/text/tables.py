"""The rows of JSON, CSV and Parquet files, one at a time, each with its place in the file.

The readers of the datasets library guess types, so that "2024-01-01" in JSON comes back as a time, and they
name no line for a fault. So it reads only Parquet, which has types and no lines.
"""

import csv
import itertools
import json
import re
from collections.abc import Callable, Generator, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from ...common.errors import InputError, describe
from ...common.text import printable
from .decoding import chunks, lines

JSON_SUFFIXES, CSV_SUFFIXES = {".jsonl", ".ndjson", ".json"}, {".csv", ".tsv"}
SUFFIXES = JSON_SUFFIXES | CSV_SUFFIXES | {".parquet"}
DELIMITERS = ",;\t|"
HEADER_WITHIN = 20  # lines. A title and notes may stand above it
JSON_CHUNK = 2**16  # characters
PARQUET_BATCH = 256  # rows
BETWEEN_VALUES = re.compile(r"[\s,\ufeff\x1a]*")  # joined files bring their marks along


class Row(NamedTuple):
    """Cells by `column_name`, and a place such as "line 7"."""

    place: str
    cells: dict[str, Any]


def column_name(written: str) -> str:
    """
    >>> column_name(" Model  Answer ")
    'model answer'
    """
    return " ".join(written.replace("\ufeff", "").casefold().split())


def read_rows(path: Path, is_header: Callable[[list[str]], bool]) -> Generator[Row, None, None]:
    """Empty rows are skipped. `is_header` tells the names of a CSV file's columns from a title."""
    suffix = path.suffix.lower()
    if suffix in CSV_SUFFIXES:
        return _csv_rows(path, is_header)
    return _json_rows(path) if suffix in JSON_SUFFIXES else _parquet_rows(path)


def _named(path: Path, place: str, cells: Any) -> Row:
    named: dict[str, Any] = {}
    for written, cell in cells:
        name = column_name(written)
        if name in named:
            raise InputError(f'{path}: {place} has two columns called "{printable(name, 40)}". Rename one.')
        if name:
            named[name] = cell
    return Row(place, named)


def _json_rows(path: Path) -> Generator[Row, None, None]:
    for line, value in _json_values(path):
        if isinstance(value, str):
            yield Row(f"line {line}", {"text": value})
        elif isinstance(value, dict):
            if value:
                yield _named(path, f"line {line}", value.items())
        else:
            raise InputError(f'{path}: line {line} must hold an object, such as {{"text": "..."}}.')


def _json_values(path: Path) -> Iterator[tuple[int, Any]]:
    """Values one after another, or those of one array, each with the line where it starts."""
    source, decoder = chunks(path, JSON_CHUNK), json.JSONDecoder()
    text, at, line = "", 0, 1
    in_array, is_first = False, True
    while True:
        gap = BETWEEN_VALUES.match(text, at)
        assert gap
        line, at = line + gap[0].count("\n"), gap.end()
        if at == len(text):
            text, at = next(source, ""), 0
            if not text:
                break
        elif text[at] == ("]" if in_array else "[") and (in_array or is_first):
            in_array, is_first, at = not in_array, False, at + 1
        else:
            try:
                value, end = decoder.raw_decode(text, at)
            except json.JSONDecodeError as error:
                # The value may only go on in the next chunk.
                unfinished = "\n" not in text[error.pos :].rstrip()
                if unfinished and (more := next(source, "")):
                    text, at = text[at:] + more, 0
                    continue
                raise _invalid_json(path, line, text[at : error.pos].rstrip().count("\n"), error) from None
            except RecursionError:
                raise InputError(f"{path}: line {line} is nested too deeply.") from None
            yield line, value
            line, at, is_first = line + text.count("\n", at, end), end, False
    if in_array:
        raise InputError(f'{path}: the array has no "]" by line {line}, so the file is likely cut short.')


def _invalid_json(path: Path, line: int, lines_on: int, error: json.JSONDecodeError) -> InputError:
    cause = error.msg.removesuffix(" at").removesuffix(" starting")
    if cause == "Invalid control character":
        cause = "a string is not closed, or has a line break or tab that is not written as \\n or \\t"
    return InputError(f"{path}: line {line + lines_on} is not valid JSON: {cause}. Correct or remove it.")


def _csv_rows(path: Path, is_header: Callable[[list[str]], bool]) -> Generator[Row, None, None]:
    csv.field_size_limit(2**31 - 1)
    above, delimiter = _find_header(path, is_header)
    # A space after the delimiter belongs to the cell, unless the header has one after each too.
    names = next(itertools.islice(lines(path), above, None), "").split(delimiter)[1:]
    spaced = bool(names) and all(name.startswith(" ") for name in names)
    body = itertools.islice(lines(path), above, None)
    reader = csv.reader(body, delimiter=delimiter, skipinitialspace=spaced, strict=True)
    header: list[str] = []
    while True:
        place = f"line {above + reader.line_num + 1}"
        try:
            cells = next(reader, None)
        except csv.Error:
            raise InputError(
                f"{path}: {place} has a quote that does not close its cell. Put the whole cell in quotes, "
                'and write each quote inside it as "".'
            ) from None
        if cells is None:
            return
        if not header:
            header = [column_name(cell.strip().strip('"')) for cell in cells]
        elif any(cell.strip() for cell in cells[len(header) :]):
            raise InputError(
                f"{path}: {place} has {len(cells)} cells, and the header has {len(header)}. "
                f'Put a cell that holds "{printable(delimiter)}" in quotes.'
            )
        elif any(cell.strip("\x1a \t\n") for cell in cells) and list(map(column_name, cells)) != header:
            yield _named(path, place, itertools.zip_longest(header, cells, fillvalue=""))


def _find_header(path: Path, is_header: Callable[[list[str]], bool]) -> tuple[int, str]:
    """The lines above it, and the delimiter. Failing all, the first line serves, for a message about it."""
    delimiters = "\t" + DELIMITERS if path.suffix.lower() == ".tsv" else DELIMITERS
    candidates = []
    for number, line in enumerate(itertools.islice(lines(path), HEADER_WITHIN)):
        if declared := re.fullmatch(r'"?sep=(.)"?[,;\s]*', line, re.IGNORECASE):
            delimiters = declared[1]
        elif line.strip(DELIMITERS + ' "\n'):
            splits = {d: next(csv.reader([line], delimiter=d, skipinitialspace=True)) for d in delimiters}
            delimiter = max(splits, key=lambda d: len(splits[d]))
            if is_header([name for name in map(column_name, splits[delimiter]) if name]):
                return number, delimiter
            candidates.append((number, delimiter))
    return candidates[0] if candidates else (0, delimiters[0])


def _parquet_rows(path: Path) -> Generator[Row, None, None]:
    try:
        import datasets
    except ImportError:
        raise InputError(f"{path} needs the datasets library: pip install 'gradcode[text]'") from None

    try:
        pattern = re.sub(r"[*?\[]", r"[\g<0>]", str(path.absolute()))
        table = datasets.IterableDataset.from_parquet(pattern, batch_size=PARQUET_BATCH).with_format("arrow")
        rows = (row for batch in table.iter(PARQUET_BATCH) for row in batch.to_pylist())
        for number, cells in enumerate(rows, start=1):
            yield _named(path, f"row {number}", cells.items())
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"{path} cannot be read as Parquet: {describe(error).splitlines()[0]}") from None
