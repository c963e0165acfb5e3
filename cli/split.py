"""`gc-master split`: cut a built-in task's data into shards, and print the commands that train on them."""

import contextlib
import json
import logging
import os
import re
import shlex
import sys
from collections.abc import Mapping, Sequence
from fractions import Fraction
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from ..common.errors import InputError
from ..common.logs import start_logging
from ..common.new_folder import check_unused, new_folder
from ..common.text import printable
from .flags import Overrides

if TYPE_CHECKING:
    from ..tasks.splitting.output import Shard

log = logging.getLogger(__name__)

ADVICE = "Choose another --out."
MAX_SHARDS = 4096  # the default of cluster.max_workers
MAX_CLASSES_SHOWN = 10


def split_command(
    out: Annotated[Path, Option(metavar="DIR", help="A new or empty folder.")],
    config: Annotated[Path | None, Argument(metavar="[CONFIG]", help="A TOML file.")] = None,
    shards: Annotated[
        int | None, Option(min=1, max=MAX_SHARDS, metavar="N", help="How many shards, and so workers.")
    ] = None,
    sizes: Annotated[
        str | None, Option(metavar="A,B,...", help="The shards' relative sizes, as in 5,3,2. Default: equal.")
    ] = None,
    by_label: Annotated[
        bool, Option("--by-label", help="Give each shard few classes, and not the same mix of all.")
    ] = False,
    copies: Annotated[int, Option(min=1, metavar="C", help="How many workers hold each shard.")] = 1,
    overrides: Overrides = None,
) -> None:
    """Cut a built-in task's data into a folder of shards for each worker, and print how to train on them."""
    from ..training.config_file import load_config

    parts, overrides = _relative_sizes(shards, sizes), overrides or []
    if copies > len(parts):
        raise InputError(
            f"--copies is {copies}, and there are only {len(parts)} workers: one for each shard."
        )
    check_unused(out, ADVICE)
    given = load_config(config, overrides).task
    name, options = given.name.strip().lower(), given.options
    from ..tasks.splitting import data_set
    from ..tasks.splitting.dealing import Division

    if name not in data_set.TASKS:
        names = ", ".join(data_set.TASKS)
        raise InputError(f'the task "{given.name}" cannot be split. Set task.name to one of {names}.')
    if by_label and name == "text":
        raise InputError('the data of the task "text" has no labels. Leave --by-label out.')
    start_logging()
    with contextlib.redirect_stdout(sys.stderr):
        task = data_set.read_task(name, options)
    _refuse_out_inside(options.get("root"), out)
    whole_out, model_paths = Path(os.path.abspath(out)), data_set.model_paths(name, options)
    changes = {
        "cluster.data": "local",
        "cluster.min_workers": len(parts) - copies + 1,  # any so many hold every shard between them
        "task.root": str(whole_out / data_set.VALIDATION_FOLDER),
        **{f"task.{key}": value for key, value in data_set.changed_options(task, options).items()},
        **{f"task.{key}": path for key, path in model_paths.items()},
    }
    settings = [text for text in overrides if text.partition("=")[0].strip() not in changes]
    settings += [f"{key}={_as_value(value)}" for key, value in changes.items()]
    load_config(config, settings)  # what `serve` would refuse is refused before anything is written

    workers = data_set.worker_folders(len(parts), copies)
    with new_folder(out, ADVICE) as partial:
        written = data_set.write_all(task, options, Division(parts, by_label), workers, partial)
    task.findings.log()
    for key, path in model_paths.items():
        needs = "The master needs" if key == "weights" else "Every machine needs"
        log.warning("task.%s is in no shard. %s it at %s, or at the path that you set", key, needs, path)
    _show_shards(written, workers, len(task.val), out)
    serve = ["gc-master", "serve", *([os.path.abspath(config)] if config else [])]
    _show_command(serve, "--set", settings)
    for worker, folders in workers.items():
        start = ["gc-worker", "--master", "127.0.0.1:50051", "--name", worker]
        _show_command(start, "--data-root", [str(whole_out / folder) for folder in folders])


def _relative_sizes(shards: int | None, sizes: str | None) -> list[Fraction]:
    if sizes is None:
        if shards is None:
            raise InputError("say how many shards to make, with --shards N or with --sizes, as in 5,3,2.")
        return [Fraction(1)] * shards
    words = [word.strip() for word in sizes.split(",")]
    if not all(re.fullmatch(r"[0-9]{0,15}\.?[0-9]{1,15}", word) and Fraction(word) for word in words):
        raise InputError(f'--sizes "{sizes}" must be numbers above 0 with commas between, as in 5,3,2.')
    if shards not in (None, len(words)):
        raise InputError(
            f"--shards is {shards}, and --sizes lists {len(words)}. Give one size for each shard."
        )
    return [Fraction(word) for word in words]


def _refuse_out_inside(root: str | None, out: Path) -> None:
    from ..tasks.data import locate

    if root and out.resolve().is_relative_to(locate(root, "root").resolve()):
        raise InputError(f"--out {out} is inside task.root, where it would be read as more data. {ADVICE}")


def _as_value(value: object) -> str:
    """As `--set` reads it back. A word or a whole path is no other TOML value, and needs no quotes."""
    is_plain = isinstance(value, str) and value.isprintable() and value == value.strip() != ""
    return str(value) if is_plain else json.dumps(value, ensure_ascii=False)


def _show_shards(
    shards: Sequence["Shard"], workers: Mapping[str, Sequence[Path]], validation_samples: int, out: Path
) -> None:
    lines = []
    for shard, (own, *_) in zip(shards, workers.values(), strict=True):
        shown, hidden = ", ".join(shard.classes[:MAX_CLASSES_SHOWN]), len(shard.classes) - MAX_CLASSES_SHOWN
        classes = f" of {shown}{f' and {hidden:,} more' if hidden > 0 else ''}" if shown else ""
        lines.append(f"{own.name}: {shard.samples:,} samples{classes}")
    scored = (
        f"{validation_samples:,} samples" if validation_samples else "none, so the run will have no scores"
    )
    for line in [
        *lines,
        f"validation: {scored}",
        f"wrote {out}. These train on it, each in its own terminal:",
    ]:
        print(printable(line), file=sys.stderr)


def _show_command(start: list[str], flag: str, values: Sequence[str]) -> None:
    command = shlex.join([*start, *(word for value in values for word in (flag, value))])
    print(printable(command, len(command)))
