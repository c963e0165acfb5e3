"""`gc-master check`: read the config and the data, and rehearse training, before anyone starts a cluster."""

import contextlib
import json
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from ..common.errors import InputError
from ..common.logs import start_logging
from ..common.text import duration, printable
from .flags import Json, Overrides

if TYPE_CHECKING:
    from ..tasks.findings import Findings

MAX_LISTED = 20


def check_command(
    config: Annotated[Path | None, Argument(metavar="[CONFIG]", help="A TOML file.")] = None,
    overrides: Overrides = None,
    as_json: Json = False,
    quick: Annotated[bool, Option("--quick", help="Do not open every image.")] = False,
) -> None:
    """Read the config and the data, compare some steps with a plain loop, and report every problem."""
    from ..training.config_file import load_config

    settings = load_config(config, overrides or [])
    from ..tasks.internal import CheckedTask

    start_logging()
    with contextlib.redirect_stdout(sys.stderr):  # whatever the task prints is no part of the report
        if settings.local:
            from .check_local import check_master, check_shard

            # The file's task.root is the master's validation data, and one on the command line is a shard.
            others = [text for text in overrides or [] if text.partition("=")[0].strip() != "task.root"]
            is_shard = others != (overrides or [])
            task, findings, found = (
                check_shard(settings, load_config(config, others)) if is_shard else check_master(settings)
            )
        else:
            from .check_training import check_shared

            task, findings, found = check_shared(settings)
        report = {"task": settings.task.name, **found, **findings.facts}
        if isinstance(task, CheckedTask) and not quick:
            task.read_everything()
    problems = findings.problems
    if as_json:
        listed = [{"what": p.what, "fatal": p.fatal, "advice": p.advice, "cases": p.cases} for p in problems]
        print(json.dumps({**report, "problems": listed}, indent=2))
    else:
        _show(report, findings)
    if fatal := [problem for problem in problems if problem.fatal]:
        raise InputError(str(fatal[0]) + (f" And {len(fatal) - 1} more, as listed." if fatal[1:] else ""))


def _show(report: dict[str, Any], findings: "Findings") -> None:
    hidden = ("batch", "detector", "category", "not_checked")
    shown = {key: value for key, value in report.items() if not key.startswith(hidden)}
    if "batch" in report:
        seconds = duration(report["batch_seconds"])
        shown["one batch"] = f"{report['batch']} samples, loss {report['batch_loss']:.4g}, {seconds}"
    for key, value in shown.items():
        if isinstance(value, list):
            value = f"{len(value)}: {', '.join(value[:MAX_LISTED])}{', …' if len(value) > MAX_LISTED else ''}"
        print(f"{key.replace('_', ' '):20}{printable(f'{value:,}' if isinstance(value, int) else value)}")
    for number, gap in enumerate(report.get("not_checked", [])):
        print(f"{'' if number else 'not checked':20}{gap}")
    print("" if findings.problems else "\nno problems found")
    for problem in findings.problems:
        level = "error" if problem.fatal else "warning"
        print(printable(f"{level}: {problem.what} ({len(problem.cases):,}). {problem.advice}"))
        for case in problem.cases[:MAX_LISTED]:
            print(f"  {printable(case)}")
        if len(problem.cases) > MAX_LISTED:
            print(f"  and {len(problem.cases) - MAX_LISTED:,} more, which --json lists")
