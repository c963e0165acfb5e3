"""`gc-master evaluate`: score a run's model."""

import contextlib
import json
import sys

from ..common.logs import start_logging
from ..common.text import format_scores, printable
from .flags import Device, Json, Overrides
from .trained_run import Best, Run, TrainedRun


def evaluate_command(
    run: Run, overrides: Overrides = None, device: Device = "cpu", as_json: Json = False, best: Best = False
) -> None:
    """Score a run's model, on its own data or, with --set, on other."""
    trained = TrainedRun(run, best=best, overrides=overrides)
    from ..tasks.internal import findings_of
    from ..training.completion import load_run
    from ..training.evaluation import evaluate
    from ..training.setup import set_up

    start_logging()
    with contextlib.redirect_stdout(sys.stderr):
        task, config = load_run(trained.config)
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
