"""`gc-master export`: write a run's model as a folder that opens without gradcode."""

import contextlib
import json
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from ..common.errors import InputError
from ..common.logs import start_logging
from ..common.new_folder import check_unused, new_folder
from ..common.text import printable
from .trained_run import Best, Run, TrainedRun

if TYPE_CHECKING:
    from torch import nn

    from ..tasks import Task


def export_command(
    run: Run,
    out: Annotated[Path, Option(metavar="DIR", help="A new or empty folder.")],
    merge: Annotated[bool, Option("--merge", help="Fold LoRA adapters into a whole model.")] = False,
    best: Best = False,
) -> None:
    """Write a run's model as a folder that its own library opens, and print the Python that does so."""
    from safetensors import SafetensorError

    check_unused(out, "Choose another --out.")
    trained = TrainedRun(run, best=best)
    start_logging()
    with contextlib.redirect_stdout(sys.stderr), new_folder(out, "Choose another --out.") as partial:
        try:
            line = _write(trained, partial, out, merge=merge)
        except SafetensorError as error:
            raise OSError(str(error)) from None
    print(printable(f"wrote {out}. This opens it:"), file=sys.stderr)
    print(printable(line))


def _write(trained: TrainedRun, folder: Path, out: Path, *, merge: bool) -> str:
    """Returns the Python that opens the folder, once it is `out`."""
    from ..tasks.exporting import export_model, opening_line
    from ..tasks.state_file import write_state

    line = None
    if trained.task_name == "classification":
        image_model = trained.image_model()
        model, changed = _load(trained, image_model.build())
        image_model.export(model, folder, merge=merge)
        line = image_model.opening_line(out, merge=merge)
    elif trained.task_name == "text":
        language_model = trained.language_model()
        model, changed = _load(trained, language_model.build())
        language_model.export(model, folder, merge=merge)
    elif trained.task_name == "coco":
        model, changed = _load(trained, trained.detector())
        write_state(model, folder)
        description = {key: trained.facts[key] for key in ("detector", "classes", "category_ids")}
        (folder / "task.json").write_text(json.dumps(description, indent=2) + "\n")
    else:
        task, new = _own_model(trained)
        model, changed = _load(trained, new)
        export_model(task, model, folder, merge=merge)
    _refuse_partial_adapters(model, changed, folder)
    return line or opening_line(model, folder, out)


def _load(trained: TrainedRun, model: "nn.Module") -> tuple["nn.Module", list[str]]:
    """With the names of the parameters in which the stored model differs from this new one."""
    from ..training.watch import Kind, changes, values_of

    before = values_of(dict(model.named_parameters()), Kind.PARAMETER)
    after = values_of(dict(trained.load(model).named_parameters()), Kind.PARAMETER)
    return model, [change.name for change in changes(before, after)]


def _refuse_partial_adapters(model: "nn.Module", changed: list[str], folder: Path) -> None:
    """Adapters are opened on top of their base, so they must hold all that differs from it."""
    from safetensors.torch import load_file

    from ..training.frozen import content_id

    if not (file := folder / "adapter_model.safetensors").exists():
        return
    saved = set(map(content_id, load_file(file).values()))
    for name in changed:
        replaced = ".original_module." in name  # by a trained copy, so it is never used
        if not replaced and content_id(model.get_parameter(name)) not in saved:
            raise InputError(
                f"the run's \"{name}\" differs from the base model's, and adapters would not hold it: it was "
                "trained too, or the base has changed since. Export with --merge."
            )


def _own_model(trained: TrainedRun) -> tuple["Task", "nn.Module"]:
    from ..tasks.internal import InternalTask
    from ..training.completion import load_run
    from ..training.setup import new_model, set_up

    task, config = load_run(trained.config)
    # An adapter must hear of the run's length before it builds a model.
    model = set_up(task, config).model if isinstance(task, InternalTask) else new_model(task, config)
    return task, model
