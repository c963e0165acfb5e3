"""`gc-master predict`: try the model of a built-in task on pictures or prompts."""

import json
import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from ..common.errors import InputError
from ..common.files import numbered
from ..common.logs import start_logging
from ..common.text import printable
from .flags import Device, Json
from .trained_run import Best, Run, TrainedRun

if TYPE_CHECKING:
    from PIL.Image import Image

THRESHOLD, MAX_TOKENS, TEMPERATURE, SEED = 0.5, 100, 0.0, 0
LABELS_SHOWN = 5

Results = Iterator[tuple[dict[str, Any], list[str]]]  # for each input, its JSON and its lines of text


def predict_command(
    run: Run,
    inputs: Annotated[list[str], Argument(metavar="INPUT...", help="Pictures, or prompts for a text model.")],
    out: Annotated[
        Path | None, Option(metavar="DIR", help="coco: where to draw. Default: RUN/predictions.")
    ] = None,
    threshold: Annotated[
        float | None, Option(min=0, max=1, help=f"coco: the lowest score to show. Default: {THRESHOLD}.")
    ] = None,
    max_tokens: Annotated[
        int | None, Option(min=1, metavar="N", help=f"text: the most tokens to add. Default: {MAX_TOKENS}.")
    ] = None,
    temperature: Annotated[
        float | None,
        Option(min=0, metavar="T", help="text: above 0, sample. Default: 0, the likeliest token."),
    ] = None,
    seed: Annotated[
        int | None, Option(min=0, max=2**63 - 1, metavar="N", help=f"text: for sampling. Default: {SEED}.")
    ] = None,
    best: Best = False,
    device: Device = "cpu",
    as_json: Json = False,
) -> None:
    """Label pictures, draw what a detector finds, or generate text. It needs none of the training data."""
    trained = TrainedRun(run, best=best)
    task = trained.task_name
    if task not in ("coco", "classification", "text"):
        raise InputError(
            f'predict is for runs of the tasks "classification", "coco" and "text", and {run} is not one. '
            "`gc-master export` writes its model for your own code."
        )
    flags: dict[str, dict[str, object]] = {
        "coco": {"--out": out, "--threshold": threshold},
        "text": {"--max-tokens": max_tokens, "--temperature": temperature, "--seed": seed},
    }
    for other, values in flags.items():
        for flag, value in values.items():
            if other != task and value is not None:
                raise InputError(f'{flag} is for runs of the task "{other}", and {run} is of "{task}".')
    if not math.isfinite(temperature or 0):
        raise InputError(f"--temperature is {temperature}, and must be a number, 0 or more.")

    start_logging()
    faults: list[str] = []
    paths = [Path(text) for text in inputs]
    if task == "coco":
        results = _detect(trained, paths, faults, device, out, THRESHOLD if threshold is None else threshold)
    elif task == "classification":
        results = _classify(trained, paths, faults, device)
    else:
        options = (max_tokens or MAX_TOKENS, temperature or TEMPERATURE, seed or SEED)
        results = _generate(trained, inputs, device, *options)
    if as_json:
        print(json.dumps([record for record, _ in results], indent=2))
    else:
        for _, lines in results:
            print("\n".join(printable(line, limit=len(line)) for line in lines), flush=True)
    if faults:
        raise InputError(" ".join(faults))


def _generate(
    trained: TrainedRun, prompts: list[str], device: str, max_tokens: int, temperature: float, seed: int
) -> Results:
    for prompt in prompts:
        if re.search("[\ud800-\udfff]", prompt):
            raise InputError(f'the prompt "{prompt}" is not valid UTF-8. Check the terminal\'s encoding.')
    language_model = trained.language_model()
    model = trained.load(language_model.build(), device)
    for number, prompt in enumerate(prompts):
        text = language_model.generate(
            model, prompt, max_new_tokens=max_tokens, temperature=temperature, seed=seed
        )
        yield {"prompt": prompt, "text": text}, [""] * bool(number) + text.expandtabs().split("\n")


def _classify(trained: TrainedRun, paths: list[Path], faults: list[str], device: str) -> Results:
    image_model = trained.image_model()
    model = trained.load(image_model.build(), device)
    for path in paths:
        if (image := _open(path, faults)) is None:
            continue
        ranked = list(image_model.probabilities(model, image).items())
        shown = ", ".join(f"{name} {probability:.1%}" for name, probability in ranked[:LABELS_SHOWN])
        yield {"image": str(path), "label": ranked[0][0], "probabilities": dict(ranked)}, [f"{path}: {shown}"]


def _detect(
    trained: TrainedRun, paths: list[Path], faults: list[str], device: str, out: Path | None, threshold: float
) -> Results:
    from ..tasks.coco.drawing import detect, draw

    model = trained.load(trained.detector(), device)
    folder, category_ids = out or trained.folder / "predictions", trained.facts["category_ids"]
    for path, target in zip(paths, _targets(paths, folder, replace=out is None), strict=True):
        if (image := _open(path, faults)) is None:
            continue
        found = detect(model, image, trained.facts["classes"])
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
        best = f" (the best score, {found[0].score:.2f}, is under --threshold)" if found and not shown else ""
        record = {"image": str(path), "picture": str(target), "detections": detections}
        yield record, [f"{path}: {len(shown)} found{best}, drawn in {target}"]


def _open(path: Path, faults: list[str]) -> "Image | None":
    """A picture that cannot be read is noted, so that the others still get their results."""
    from ..tasks.data import Unreadable
    from ..tasks.images import open_rgb

    try:
        return open_rgb(path)
    except Unreadable as error:
        faults.append(str(error))
        return None


def _targets(images: list[Path], out: Path, *, replace: bool) -> list[Path]:
    """A PNG for each, under a name of its own. Only in the run's own folder may it replace an older file."""
    taken, targets = {path.resolve() for path in images}, []
    for path in images:
        names = (out / f"{stem}.png" for stem in numbered(path.stem))
        targets.append(next(n for n in names if n.resolve() not in taken and (replace or not n.exists())))
        taken.add(targets[-1].resolve())
    return targets
