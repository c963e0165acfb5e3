"""Read a `rounds.jsonl`, also one that is still being written."""

from collections.abc import Iterator
from pathlib import Path

from pydantic import ValidationError

from ..common.errors import InputError
from ..common.files import text_lines
from .records import RoundRecord


def read_rounds(path: Path) -> Iterator[RoundRecord]:
    """A last line that is cut short is skipped. Any other damage, or no round at all, is an InputError."""
    count = 0
    for number, line in enumerate(text_lines(path), start=1):
        if not line.strip():
            continue
        try:
            record = RoundRecord.model_validate_json(line)
        except ValidationError as invalid:
            error = invalid.errors()[0]
            if error["type"] == "json_invalid" and not line.endswith("\n"):
                break
            where = ".".join(map(str, error["loc"]))
            raise InputError(
                f"{path}: line {number} is not a round's record ({where}{': ' * bool(where)}{error['msg']}). "
                "Mend or remove that line."
            ) from None
        count += 1
        yield record
    if not count:
        raise InputError(f"{path} holds no rounds yet. Try again once the run has begun.")
