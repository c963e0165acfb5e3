"""Read a folder's small files, and say what is wrong with them."""

from contextlib import suppress
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from ..common.errors import InputError
from ..common.files import read_json
from ..common.text import printable
from ..rounds.records import Evaluation, ShardTotals, Summary, Totals
from ..rounds.results import FORMAT, Results

RESULTS_ADVICE = "Restore it, or run `gc-master simulate` again."
OPTIONAL_FILE_ADVICE = "Mend it, or move it away: a report can do without it."


def _fault(error: ValidationError) -> str:
    first = error.errors()[0]
    return printable(f"{'.'.join(map(str, first['loc']))}: {first['msg']}".removeprefix(": "), 200)


def _read_object(path: Path, advice: str) -> dict[str, Any]:
    try:
        content = read_json(path)
    except InputError as error:
        raise InputError(f"{error} {advice}") from None
    if not isinstance(content, dict):
        raise InputError(f"{path}: not a JSON object. {advice}")
    return content


def read_results(path: Path) -> Results:
    content = _read_object(path, RESULTS_ADVICE)
    found = content.get("format")
    if isinstance(found, int) and found > FORMAT:
        raise InputError(f"{path} has format {found}, and this gradcode reads {FORMAT}. Upgrade it.")
    try:
        results = Results.model_validate(content)
    except ValidationError as error:
        raise InputError(f"{path}: not a simulation's results: {_fault(error)}. {RESULTS_ADVICE}") from None
    if not results.schemes:
        raise InputError(f"{path}: it lists no schemes. {RESULTS_ADVICE}")
    for label, scheme in results.schemes.items():
        for at in filter(None, (scheme, scheme.tuned)):
            tables: list[list[list[Any]]] = [[at.final_loss, at.errors, at.seconds, at.metrics, at.curves]]
            tables += [[curve.round, curve.seconds, curve.bits, curve.loss] for curve in at.curves]
            if not at.curves or any(len(set(map(len, lists))) > 1 for lists in tables):
                raise InputError(
                    f'{path}: the lists of "{printable(label, 80)}" are incomplete. {RESULTS_ADVICE}'
                )
    return results


def rounds_path(folder: Path, name: str) -> Path:
    """Where a scheme's `rounds_file` is. Results may come from someone else, so it must be in the folder."""
    try:
        inside = (folder / name).resolve().is_relative_to(folder.resolve())
    except (OSError, RuntimeError, ValueError):  # a loop of links, or no possible path
        inside = False
    if not inside:
        raise InputError(
            f'{folder / "results.json"}: the rounds_file "{printable(name, 200)}" is not inside {folder}. '
            "Move the file there, and give its relative path."
        )
    return folder / name


def read_config(path: Path) -> dict[str, Any]:
    return _read_object(path, OPTIONAL_FILE_ADVICE) if path.exists() else {}


def read_summary(path: Path) -> Summary | None:
    try:
        return Summary.model_validate(_read_object(path, OPTIONAL_FILE_ADVICE)) if path.exists() else None
    except ValidationError as error:
        raise InputError(f"{path}: not a run's summary: {_fault(error)}. {OPTIONAL_FILE_ADVICE}") from None


def checkpointed_shards(folder: Path) -> dict[str, ShardTotals]:
    """From the newest checkpoint that can be read. A live run may delete one at any moment."""
    for path in sorted(folder.glob("checkpoints/round-*/state.json"), reverse=True):
        with suppress(InputError, ValidationError, KeyError, TypeError):
            return Totals.model_validate(read_json(path)["state"]["totals"]).shards
    return {}


def read_evaluations(path: Path) -> list[Evaluation]:
    """A last line without its newline may have been cut, and is then left out."""
    if not path.exists():
        return []
    try:
        lines = path.read_bytes().split(b"\n")
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}. {OPTIONAL_FILE_ADVICE}") from None
    evaluations = []
    for number, line in enumerate(lines, 1):
        try:
            evaluations.append(Evaluation.model_validate_json(line))
        except ValidationError as error:
            if line.strip() and number < len(lines):
                raise InputError(
                    f"{path}: line {number} is damaged: {_fault(error)}. {OPTIONAL_FILE_ADVICE}"
                ) from None
    return evaluations
