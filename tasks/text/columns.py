"""Which columns of a table are trained on, and what a row's cells mean."""

import itertools
import json
import math
import re
from collections.abc import Collection, Generator, Sequence
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ...common.errors import InputError
from ...common.text import printable, suggestion
from .decoding import chunks
from .options import Form
from .tables import CSV_SUFFIXES, Row, column_name, read_rows
from .tokenizer import Message, Sample, Tokenizer

CONVERSATIONS = ("messages", "conversations", "conversation")
# The first that a table has is used. Of several columns, the last is the answer.
USUAL_COLUMNS = (
    *((name,) for name in CONVERSATIONS),
    ("prompt", "completion"),
    ("prompt", "response"),
    ("instruction", "input", "output"),
    ("instruction", "context", "response"),
    ("instruction", "output"),
    ("instruction", "response"),
    ("context", "question", "answer"),
    ("question", "answer"),
    ("input", "output"),
    ("text",),
)
ROLES = {
    **{role: role for role in ("system", "developer", "user", "assistant", "tool")},
    "human": "user",
    "gpt": "assistant",
    "model": "assistant",
}
ROWS_TO_FIND_COLUMNS = 1000  # a row of JSON may leave keys out
HOW_TO_NAME = (
    'Set task.column to the one with the text, to a list such as ["question", "answer"], or to false to read '
    "the file as running text."
)


@dataclass(frozen=True)
class Columns:
    """The columns that are read from a file, and those that are not."""

    names: tuple[str, ...]
    form: Form
    unused: tuple[str, ...]
    are_given: bool  # by task.column

    def samples(self, row: Row, tokenizer: Tokenizer) -> list[Sample]:
        """No samples for an empty question or answer. An InputError says what is wrong, but not where."""
        for name in self.names:
            if name not in row.cells and name not in self.names[1:-1]:
                raise InputError(f'it has no "{name}", unlike other rows')
        if not self.are_given and (others := set(_choose(row.cells, ()) or ()) - set(self.names)):
            raise InputError(f'it has "{min(others)}", unlike the first rows, and task.column is not set')
        if self.form is Form.CHAT:
            return self._chat(row, tokenizer)
        *asked, answer = (_text(row.cells.get(name), name) for name in self.names)
        if not answer.strip() or (asked and not "".join(asked).strip()):
            return []
        if self.form is Form.TEXT:
            return [tokenizer.text(answer)]
        return [tokenizer.completion("\n\n".join(filter(None, asked)), answer)]

    def _chat(self, row: Row, tokenizer: Tokenizer) -> list[Sample]:
        parts = [_messages(row.cells.get(name), name) for name in self.names]
        messages = [message for part in parts for message in part]
        first = max(1, len(messages) - len(parts[-1]))
        answers = [index for index in range(first, len(messages)) if _is_learned(messages[index])]
        tools = _from_json(row.cells.get("tools"), "tools") or None
        return tokenizer.chat(messages, answers, tools)


def refuse_misnamed_table(path: Path) -> None:
    """Notepad adds .txt to a name, and Excel's "Unicode Text" is a table with that ending."""
    try:
        first = next(chunks(path, 1), "").strip()
    except InputError:
        return  # reading it as text will report that
    try:
        names, ending = list(dict(json.loads(first))), ".jsonl"
    except (ValueError, TypeError, RecursionError):
        names, ending = re.split("[\t,;]", first.replace('"', "")), ".csv"
    if (len(names) > 1 or ending == ".jsonl") and _choose(list(map(column_name, names)), ()):
        raise InputError(
            f"{path} looks like a table, but is named as running text. Give it the ending {ending}, or set "
            "task.column = false to train on it as it is."
        )


def table_rows(path: Path, wanted: Sequence[str]) -> closing[Generator[Row, None, None]]:
    return closing(read_rows(path, lambda names: _choose(names, wanted) is not None))


def find_columns(path: Path, wanted: Sequence[str]) -> Columns | None:
    """From the first rows, or None if there are none. `wanted` is `task.column`."""
    examples: dict[str, Any] = {}  # a cell of each column
    with table_rows(path, wanted) as rows:
        for row in itertools.islice(rows, ROWS_TO_FIND_COLUMNS):
            examples |= {name: cell for name, cell in row.cells.items() if not examples.get(name)}
    if not examples:
        return None
    present = list(examples)
    names = _choose(present, wanted)
    # The only cell of a CSV file's first line may as well be a text as a name.
    if not names and not wanted and len(present) == 1 and path.suffix.lower() not in CSV_SUFFIXES:
        names = (present[0],)
    if not names:
        shown = [printable(name, 40) for name in present[:20]]
        for name in (name for name in wanted if column_name(name) not in present):
            raise InputError(f'{path} has no column "{printable(name, 40)}". {suggestion(name, shown)}')
        listed = ", ".join(f'"{name}"' for name in shown)
        header = " The first line must name the columns." * (path.suffix.lower() in CSV_SUFFIXES)
        raise InputError(
            f'{path} has the columns {listed}, and none is "text", "messages", or "prompt" with '
            f'"completion".{header} {HOW_TO_NAME}'
        )
    form, used = Form.TEXT if len(names) == 1 else Form.COMPLETION, names
    if names[-1] in CONVERSATIONS or _holds_messages(examples[names[-1]], alone=len(names) == 1):
        form, used = Form.CHAT, (*names, "tools")
    return Columns(names, form, tuple(name for name in present if name not in used), bool(wanted))


def _choose(present: Collection[str], wanted: Sequence[str]) -> tuple[str, ...] | None:
    choices = [tuple(map(column_name, wanted))] if wanted else USUAL_COLUMNS
    return next((names for names in choices if set(names) <= set(present)), None)


def _holds_messages(cell: Any, *, alone: bool) -> bool:
    """An answer that is written as JSON is still a text."""
    if isinstance(cell, str):
        return alone and "".join(cell[:40].split()).startswith(('[{"role":', '[{"from":', '[{"content":'))
    return isinstance(cell, list)


def _is_empty(cell: Any) -> bool:
    return cell is None or (isinstance(cell, float) and math.isnan(cell))


def _text(cell: Any, name: str) -> str:
    if _is_empty(cell):
        return ""
    if isinstance(cell, bool | int | float):
        return json.dumps(cell)
    if not isinstance(cell, str):
        raise InputError(f'"{name}" must be a text, and is {printable(repr(cell), 60)}')
    try:
        cell.encode()
    except UnicodeEncodeError as error:
        raise InputError(f'"{name}" has half a character, {printable(cell[error.start])}') from None
    return cell


def _from_json(cell: Any, name: str) -> Any:
    """A CSV file can hold a list only as JSON in a cell."""
    if not isinstance(cell, str):
        return None if _is_empty(cell) else cell
    try:
        return json.loads(cell, strict=False) if cell.strip() else None
    except (ValueError, RecursionError):
        raise InputError(f'"{name}" must be a list in JSON, and is "{printable(cell, 40)}"') from None


def _messages(cell: Any, name: str) -> list[Message]:
    found = _from_json(cell, name) or []
    if not isinstance(found, list) or not all(isinstance(item, dict) for item in found):
        raise InputError(f'"{name}" must be a list of messages, such as {{"role": "user", "content": "Hi"}}')
    return [_message(item) for item in found]


def _message(written: dict[str, Any]) -> Message:
    """Parquet gives every message the keys of all, with null for those that it lacks."""
    message = {column_name(key): value for key, value in written.items()}
    role = message.pop("role", None) or message.pop("from", None)
    if column_name(str(role)) not in ROLES:
        raise InputError(
            f'a message has the role {printable(json.dumps(role, default=str), 40)}, not "system", "user", '
            '"assistant" or "tool"'
        )
    if not {"content", "value", "tool_calls"} & message.keys():
        raise InputError('a message has no "content"')
    content = message.pop("content", None) if "content" in message else message.pop("value", None)
    if isinstance(content, list) and all(isinstance(p, dict) and p.get("type") == "text" for p in content):
        content = "".join(_text(part.get("text"), "content") for part in content)
    others = {key: value for key, value in message.items() if value is not None}
    return {**others, "role": ROLES[column_name(role)], "content": _text(content, "content")}


def _is_learned(message: Message) -> bool:
    says_something = message["content"].strip() or message.get("tool_calls")
    return message["role"] == "assistant" and bool(says_something) and message.get("weight") != 0
