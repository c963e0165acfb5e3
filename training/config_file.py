"""Read a config from a TOML file, or a run folder's JSON, and `--set` overrides.

Any fault becomes one line that names the key.
"""

import json
import tomllib
from collections.abc import Sequence
from pathlib import Path
from typing import Any, get_args

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from ..common.errors import InputError
from ..common.files import read_text
from ..common.text import suggestion
from .config import Config

SECTIONS = {name: type(field.default).model_fields for name, field in Config.model_fields.items()}
# What other tools call our keys, where the spelling gives no hint.
SYNONYMS = {
    "learning_rate": "train.lr",
    "num_train_epochs": "train.epochs",
    "max_epochs": "train.epochs",
    "steps": "train.rounds",
    "beta1": "train.momentum",
    "max_grad_norm": "train.clip",
    "workers": "cluster.min_workers",
}


def load_config(path: Path | None = None, overrides: Sequence[str] = ()) -> Config:
    values = read_settings(path) if path else {}
    overridden = {_override(values, text) for text in overrides}
    for key, other in (("rounds", "epochs"), ("epochs", "rounds")):  # either replaces the file's length
        if (
            f"train.{key}" in overridden
            and f"train.{other}" not in overridden
            and values["train"][key] != "off"
        ):
            values["train"].pop(other, None)
    try:
        return Config.model_validate(values)
    except ValidationError as invalid:
        error = invalid.errors()[0]
        key = ".".join(map(str, error["loc"][:2]))
        source = "--set" if path is None or key in overridden else str(path)
        raise InputError(f"{source}: {_explain(error, key)}") from None


def read_settings(path: Path) -> dict[str, Any]:
    text = read_text(path)
    if not text.strip():
        raise InputError(f"{path}: the file is empty.")
    try:
        return dict(json.loads(text)) if path.suffix == ".json" else tomllib.loads(text)
    except (json.JSONDecodeError, TypeError) as error:
        raise InputError(f"{path}: not a valid JSON object: {error}.") from None
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        _, _, place = str(error).partition("(at line ")
        quoted = text.split("\n")[int(place.split(",")[0]) - 1].strip() if place else ""
        hint = ' Words and durations need straight quotes, as in "2s".' if "=" in quoted else ""
        line = f": {quoted[:100]}" if quoted else ""
        raise InputError(f"{path}: not valid TOML: {error}{line}.{hint}") from None


def _override(values: dict[str, Any], text: str) -> str:
    """Apply KEY=VALUE, where VALUE is TOML or else a plain string. Returns the key."""
    key, equals, written = (part.strip() for part in text.partition("="))
    if not equals or not key:
        raise InputError(f'--set "{text}" is not KEY=VALUE, as in train.rounds=300.')
    try:
        value = tomllib.loads(f"value = {written}")["value"]
    except tomllib.TOMLDecodeError:
        value = written
    *tables, last = key.split(".")
    for name in tables:
        values = values.setdefault(name, {})
        if not isinstance(values, dict):
            raise InputError(f'--set {key}: "{name}" is a value, not a table.')
    values[last] = value
    return key


def _explain(error: ErrorDetails, key: str) -> str:
    if not key:
        return str(error["ctx"]["error"])  # two settings contradict each other
    if error["type"] == "extra_forbidden":
        return f'unknown key "{key}". {_nearest(error["loc"], error["input"])}'
    if len(error["loc"]) == 1:
        return f'"{key}" must be a table, which starts with the line [{key}].'
    field = SECTIONS[str(error["loc"][0])][str(error["loc"][1])]
    wanted = field.description or "one of " + ", ".join(f'"{word}"' for word in get_args(field.annotation))
    return f"{key} must be {wanted}, not {json.dumps(error['input'], default=str, ensure_ascii=False)}."


def _nearest(location: tuple[int | str, ...], value: object) -> str:
    word = str(location[-1]).lower().replace("-", "_")
    full_keys = [f"{section}.{word}" for section, fields in SECTIONS.items() if word in fields]
    if word in SYNONYMS or full_keys:
        return f'Did you mean "{SYNONYMS.get(word) or full_keys[0]}"?'
    if len(location) == 1 and isinstance(value, dict):
        return suggestion(word, SECTIONS)
    sections = [str(location[0])] if len(location) > 1 else SECTIONS
    names = {name: f"{section}.{name}" for section in sections for name in SECTIONS[section]}
    hint = suggestion(word, names)
    return next((hint.replace(f'"{n}"', f'"{full}"') for n, full in names.items() if f'"{n}"' in hint), hint)
