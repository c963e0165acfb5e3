"""Write the data of the `text` task as shards: tables as JSON Lines, and running text as text."""

import json
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from ...common.errors import InputError
from ..data import locate
from ..findings import Findings
from ..model_files import DESCRIPTION_PATTERNS
from ..text.columns import Columns, table_rows
from ..text.files import find_files
from ..text.options import Form
from ..text.rows import Tables, fitted, held_out
from ..text.tables import Row
from ..text.task import Text, TextRows
from .dealing import Division
from .output import Folders, Shard, with_parent
from .running_text import write_windows

VAL_FRACTION = 0.1  # the task's default
ROWS_BUFFERED = 10_000


def without_weights(options: Mapping[str, Any]) -> dict[str, Any]:
    """With a folder of just the config and the tokenizer in place of a model on the hub."""
    from huggingface_hub import snapshot_download
    from huggingface_hub.utils import disable_progress_bars

    name, root = options.get("pretrained"), Path(str(options.get("root"))).expanduser()
    if not isinstance(name, str):
        return dict(options)
    with suppress(InputError):
        locate(name, "pretrained", root if root.is_dir() else root.parent)
        return dict(options)
    disable_progress_bars()
    with suppress(Exception):  # the task then tries for itself, and explains the fault
        folder = snapshot_download(
            name, revision=options.get("revision"), allow_patterns=list(DESCRIPTION_PATTERNS)
        )
        return {**options, "pretrained": folder, "revision": None}
    return dict(options)


def write_shards(task: Text, options: Mapping[str, Any], division: Division, folders: Folders) -> list[Shard]:
    files = find_files(
        locate(options["root"], "root"), Findings(), fine_tuning=bool(options.get("pretrained"))
    )
    if not isinstance(task, TextRows):
        return write_windows(task, files, division, folders)
    column = options.get("column")
    tables = Tables(files, [column] if isinstance(column, str) else column or [], Findings())
    has_validation = any(path in tables.columns for path in files.val)
    fraction = 0.0 if has_validation else float(options.get("val_fraction", VAL_FRACTION))
    return _write_rows(task, tables, fraction, division, folders)


def _write_rows(
    task: Text, tables: Tables, fraction: float, division: Division, folders: Folders
) -> list[Shard]:
    """A row stays whole, also where it gives several samples. One that gives none is left out."""
    is_held_out = held_out(fraction)
    targets: dict[int, tuple[Path, str]] = {}  # by the row's place in all files
    training, counts = [], []  # each training row's place, and its samples
    for index, (path, row) in enumerate(_rows(tables)):
        count = _sample_count(task, tables, path, row)
        if count and (path in tables.files.val or next(is_held_out)):
            targets[index] = folders.validation, "validation"
        elif count:
            training.append(index)
            counts.append(count)
    shards = []
    for dealt, folder in zip(division.deal([None] * len(training)), folders.shards, strict=True):
        targets |= dict.fromkeys((training[place] for place in dealt), (folder, "train"))
        shards.append(Shard(sum(counts[place] for place in dealt)))

    numbers = {path: number for number, path in enumerate(tables.columns, start=1)}
    lines: dict[Path, list[str]] = {}
    for index, (path, row) in enumerate(_rows(tables)):
        if index in targets:  # a file for each original, since each may name its columns otherwise
            folder, split = targets[index]
            line = _as_json(row, tables.columns[path])
            lines.setdefault(folder / f"{split}-{numbers[path]:06}.jsonl", []).append(line)
        if index % ROWS_BUFFERED == 0:
            _append(lines)
    _append(lines)
    return shards


def _rows(tables: Tables) -> Iterator[tuple[Path, Row]]:
    for path in tables.columns:
        with table_rows(path, tables.wanted) as rows:
            yield from ((path, row) for row in rows)


def _sample_count(task: Text, tables: Tables, path: Path, row: Row) -> int:
    model = task.language_model
    return len(fitted(tables.columns[path].samples(row, model.tokenizer), model.context, tables.form)[0])


def _as_json(row: Row, columns: Columns) -> str:
    """Only the columns that are trained on."""
    cells = {name: row.cells.get(name) for name in columns.names}
    if columns.form is Form.CHAT and row.cells.get("tools"):
        cells["tools"] = row.cells["tools"]
    return json.dumps(cells, ensure_ascii=False, default=str) + "\n"


def _append(lines: dict[Path, list[str]]) -> None:
    """Empties `lines`. Half a surrogate pair becomes the escape that it was in JSON."""
    for path, some in lines.items():
        with with_parent(path).open("ab") as file:
            file.write("".join(some).encode(errors="backslashreplace"))
    lines.clear()
