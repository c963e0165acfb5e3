"""`gc-master evaluate` and `gc-master predict`: use the model of a finished run."""

import contextlib
import json
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from ..common.errors import InputError
from ..common.files import numbered, read_json
from ..common.logs import start_logging
from ..common.text import format_scores, printable
from .flags import Device, Json, Overrides

if TYPE_CHECKING:
    from torch import nn

WEIGHTS, FACTS = "model.safetensors", "task.json"  # in a run folder
Run = Annotated[Path, Argument(metavar="RUN", help="A run folder.")]


def _check_finished(run: Path) -> None:
    if not (run / "config.json").is_file():
        raise InputError(f"{run} is not a run folder: it has no config.json.")
    if not (run / WEIGHTS).is_file():
        raise InputError(f"{run} has no {WEIGHTS} yet. Finish it with `gc-master serve --run-dir {run}`.")


def _saved_facts(run: Path) -> Any:
    return read_json(run / FACTS) if (run / FACTS).exists() else {}


def _load(model: "nn.Module", run: Path, device: str) -> "nn.Module":
    from safetensors import SafetensorError

    from ..training.setup import check_device, set_threads
    from ..training.weights_file import load_weights

    set_threads()
    check_device(device)
    try:
        load_weights(model, run / WEIGHTS)
    except (RuntimeError, OSError, ValueError, SafetensorError) as error:
        cause = " ".join(str(error).split())[:300]
        raise InputError(f"{run / WEIGHTS} does not load into the task's model: {cause}") from None
    return model.to(device).eval()


def evaluate_command(
    run: Run, overrides: Overrides = None, device: Device = "cpu", as_json: Json = False
) -> None:
    """Score a finished run's model, on its own data or, with --set, on other."""
    from ..training.config_file import load_config

    _check_finished(run)
    config = load_config(run / "config.json", overrides or [])
    from ..tasks.internal import findings_of
    from ..tasks.loading import load_task
    from ..training.evaluation import evaluate
    from ..training.setup import set_up

    start_logging()
    with contextlib.redirect_stdout(sys.stderr):
        task = load_task(config.task.name, config.task.options)
        findings = findings_of(task)
        findings.log()
        if _saved_facts(run).get("classes") != findings.facts.get("classes"):
            raise InputError(f"this data has other classes, or another order, than {run / FACTS} lists.")
        if count := findings.facts.get("validation_samples"):
            scored = min(count, getattr(task, "eval_samples", None) or count)
            print(f"scoring {scored} of {count} validation images")
        scores = evaluate(task, _load(set_up(task, config).model, run, device))
    if as_json:
        print(json.dumps(scores, indent=2))
    else:
        print(printable(format_scores(scores)) or "the task gives no scores")


def predict_command(
    run: Run,
    images: Annotated[list[Path], Argument(metavar="IMAGE...", help="Pictures to find objects in.")],
    out: Annotated[Path | None, Option(metavar="DIR", help="Default: RUN/predictions.")] = None,
    threshold: Annotated[float, Option(min=0, max=1, help="The lowest score to show.")] = 0.5,
    device: Device = "cpu",
    as_json: Json = False,
) -> None:
    """Draw what a finished `coco` run's model detects on pictures. It needs none of the training data."""
    _check_finished(run)
    facts = _saved_facts(run)
    if not isinstance(facts, dict) or not {"detector", "classes", "category_ids"} <= facts.keys():
        raise InputError(f'predict is for runs of the task "coco", and {run} is not one.')
    from ..tasks.coco.detectors import build_detector
    from ..tasks.coco.drawing import detect, draw
    from ..tasks.data import Unreadable
    from ..tasks.images import open_rgb

    model = _load(build_detector(classes=len(facts["classes"]), **facts["detector"]), run, device)
    folder, category_ids = out or run / "predictions", facts["category_ids"]
    results, faults = [], []
    for path, target in zip(images, _targets(images, folder, replace=out is None), strict=True):
        try:
            image = open_rgb(path)
        except Unreadable as error:
            faults.append(str(error))
            continue
        found = detect(model, image, facts["classes"])
        shown = [each for each in found if each.score >= threshold]
        try:
            folder.mkdir(parents=True, exist_ok=True)
            draw(image, shown).save(target)
        except OSError as error:
            raise InputError(f"cannot write {target}: {error.strerror}. Choose another --out.") from None
        detections = [
            {"class": d.name, "category_id": category_ids[d.label - 1], "score": d.score, "box": d.box}
            for d in shown
        ]
        results.append({"image": str(path), "picture": str(target), "detections": detections})
        if not as_json:
            best = ""
            if found and not shown:
                best = f" (the best score, {found[0].score:.2f}, is under --threshold)"
            print(printable(f"{path}: {len(shown)} found{best}, drawn in {target}"))
    if as_json:
        print(json.dumps(results, indent=2))
    if faults:
        raise InputError(" ".join(faults))


def _targets(images: list[Path], out: Path, *, replace: bool) -> list[Path]:
    """A PNG for each, under a name of its own. Only in the run's own folder may it replace an older file."""
    taken, targets = {path.resolve() for path in images}, []
    for path in images:
        names = (out / f"{stem}.png" for stem in numbered(path.stem))
        targets.append(next(n for n in names if n.resolve() not in taken and (replace or not n.exists())))
        taken.add(targets[-1].resolve())
    return targets
