"""`gc-master evaluate`: score a run's model."""

import contextlib
import json
import sys

from ..common.errors import InputError
from ..common.logs import start_logging
from ..common.text import format_scores, printable
from .flags import Device, Json, Overrides
from .trained_run import Best, Run, TrainedRun

NAME_DATA = "Name validation data with --set task.root=DIR."


def evaluate_command(
    run: Run, overrides: Overrides = None, device: Device = "cpu", as_json: Json = False, best: Best = False
) -> None:
    """Score a run's model, on its own data or, with --set, on other."""
    trained = TrainedRun(run, best=best, overrides=overrides)
    from ..tasks.internal import CheckedTask, findings_of
    from ..training.completion import has_root, load_run
    from ..training.evaluation import evaluate
    from ..training.setup import set_up

    start_logging()
    with contextlib.redirect_stdout(sys.stderr):
        if trained.config.local and not has_root(trained.config):
            root = trained.config.task.options.get("root")
            cause = f'task.root "{root}" does not exist' if root else "this run's data stayed at its sites"
            raise InputError(f"{cause}, so there is nothing to score. {NAME_DATA}")
        task, config = load_run(trained.config)
        if config.local and isinstance(task, CheckedTask) and not len(task.val):
            raise InputError(f"task.root {config.task.options['root']} holds only training data. {NAME_DATA}")
        findings = findings_of(task)
        findings.log()
        trained.check_classes(findings.facts.get("classes"))
        model = trained.load(set_up(task, config).model, device)
        if count := findings.facts.get("validation_samples"):
            scored = min(count, getattr(task, "eval_samples", None) or count)
            unit = "images" if "classes" in findings.facts else "samples"
            print(f"scoring {scored} of {count} validation {unit}")
        scores = evaluate(task, model)
    if as_json:
        print(json.dumps(scores, indent=2))
    else:
        print(printable(format_scores(scores)) or "the task gives no scores")
