"""Make a run's config from the settings that `train` is given."""

import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..common.errors import InputError
from ..training.config import Config
from ..training.config_file import SECTIONS, load_config, read_settings

MAX_EMPTY_ROUNDS = 10  # nobody comes to mend a local worker, so waiting long for one is no use


def write_config(
    path: Path, task: str, settings: object, workers: int | None, run_dir: Path | None
) -> Config:
    """The settings go over those of the run that is resumed, if any. Raises InputError.

    `workers` is their number on this machine, or None if they come and go on others.
    """
    given = _tables(settings)
    named = given.setdefault("task", {}).setdefault("name", task)
    if named != task:
        raise InputError(f'settings: task.name is "{named}", and the task is "{task}". Leave task.name out.')
    tables = _saved(run_dir)
    for key, other in (("rounds", "epochs"), ("epochs", "rounds")):  # either replaces the saved length
        if given.get("train", {}).get(key) not in (None, False, "off"):
            tables.get("train", {}).pop(other, None)

    if workers:
        # On shared cores one worker alone is quickest, which must not sideline the others.
        cluster = {"sideline": False} | tables.get("cluster", {}) | {"min_workers": workers}
        if "deadline" not in cluster | given.get("cluster", {}):  # under a fixed one, empty rounds are usual
            cluster.setdefault("max_empty_rounds", MAX_EMPTY_ROUNDS)
        tables["cluster"] = cluster
    for name, table in given.items():
        tables[name] = tables.get(name, {}) | table if isinstance(table, dict) else table

    path.write_text(json.dumps(tables))
    try:
        config = load_config(path)
    except InputError as error:
        raise InputError(str(error).replace(str(path), "settings", 1)) from None
    needed = config.cluster.min_workers
    if workers and needed > workers:
        raise InputError(f"settings: cluster.min_workers is {needed}, and workers is {workers}.")
    return config


def _saved(run_dir: Path | None) -> dict[str, Any]:
    """A run that has no round yet has nothing to keep, and its settings may be why."""
    if not run_dir or not all(_has_content(run_dir / name) for name in ("rounds.jsonl", "config.json")):
        return {}
    load_config(run_dir / "config.json")  # so that damage is told with the file's name
    return read_settings(run_dir / "config.json")


def _has_content(path: Path) -> bool:
    return os.path.isfile(path) and os.path.getsize(path) > 0


def _tables(settings: object) -> dict[str, Any]:
    """Nested tables of JSON values, from dotted keys, nested tables or both."""
    if not isinstance(settings, Mapping):
        raise InputError(f'settings must be a dict such as {{"train.rounds": 300}}, not {settings!r:.100}.')
    tables: dict[str, Any] = {}
    for key, value in _plain(settings, "").items():
        if key in SECTIONS and not isinstance(value, dict):
            raise InputError(f'settings: "{key}" is a table. Give a key in it, such as "train.rounds".')
        whole_table = "." not in key and isinstance(value, dict)
        entries = {f"{key}.{name}": each for name, each in value.items()} if whole_table else {key: value}
        for dotted, each in entries.items():
            _put(tables, dotted, each)
    return tables


def _put(table: dict[str, Any], key: str, value: object) -> None:
    *parents, last = key.split(".")
    for name in parents:
        table = table.setdefault(name, {})
        if not isinstance(table, dict):
            raise InputError(f'settings: {key} is given, and "{name}" is a value, not a table.')
    if last in table:
        raise InputError(f"settings: {key} is given twice.")
    table[last] = value


def _plain(value: object, key: str) -> Any:
    """As JSON holds it, since the config is saved and sent as that."""
    if isinstance(value, os.PathLike):
        return os.fsdecode(value)
    if isinstance(value, np.number | np.bool_):
        value = value.item()
    if isinstance(value, list | tuple):
        return [_plain(each, key) for each in value]
    if isinstance(value, Mapping):
        for name in value:
            if not isinstance(name, str):
                raise InputError(f"settings: the key {name!r}{f' in {key}' if key else ''} is not a string.")
        return {name: _plain(each, f"{key}.{name}" if key else name) for name, each in value.items()}
    if value is None or isinstance(value, str | int | float):
        return value
    raise InputError(
        f"settings: {key} holds a {type(value).__name__}. A setting is a number, a string, a path, or a list "
        "or dict of those. Build anything else inside the task."
    )
