"""`gc-master init`: write the files of a first run, and say what to type next."""

import json
import os
import re
import shlex
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from ..common.errors import InputError
from ..common.text import printable
from . import init_templates as templates

LANGUAGE_MODEL, IMAGE_MODEL = "HuggingFaceTB/SmolLM2-135M-Instruct", "timm/resnet18.a1_in1k"
LIBRARIES = {"text": ("transformers", "peft", "datasets"), "images": ("timm", "transformers")}


@dataclass(frozen=True)
class Project:
    """The files to write by name, and the commands that then train and use a model."""

    files: dict[str, str]
    commands: list[str]


def init_command(
    folder: Annotated[Path, Argument(metavar="DIR", help="Where the files go. It is made if need be.")],
    data: Annotated[
        Path | None, Option(metavar="PATH", help="Text or images to train on. Default: write a task to edit.")
    ] = None,
    pretrained: Annotated[
        str | None, Option(metavar="NAME", help="With --data: a model on the Hugging Face Hub, or a folder.")
    ] = None,
) -> None:
    """Write a config for your data, or a working task and config to start your own from."""
    if pretrained and not data:
        raise InputError("--pretrained needs --data, the text or images to fine-tune it on.")
    for path in (folder, data, pretrained):
        if path and not str(path).isprintable():
            raise InputError(f"{path} has a character that cannot be printed in a command. Rename it.")
    project = _for_data(folder, data.expanduser(), pretrained) if data else _own_task(folder)
    _write(folder, project.files)
    print(f"wrote {' and '.join(str(folder / name) for name in project.files)}. Next:\n")
    for command in project.commands:
        print(f"  {printable(command, limit=len(command))}")


def _own_task(folder: Path) -> Project:
    commands = [
        "gc-master check run.toml",
        "gc-master demo run.toml --workers 2 --run-dir run",
        "gc-master export run --out model",
    ]
    if folder.resolve() != Path.cwd():  # where task.py is looked for
        commands = [f"(cd {_word(folder)} && {command})" for command in commands]
    return Project({"task.py": templates.TASK, "run.toml": templates.OWN_TASK}, commands)


def _for_data(folder: Path, data: Path, pretrained: str | None) -> Project:
    from ..tasks.data_kind import examine

    kind, example = examine(data)
    if pretrained and os.path.isdir(os.path.expanduser(pretrained)):
        pretrained = os.path.abspath(os.path.expanduser(pretrained))
    if kind == "text":
        template, extra, pretrained = templates.TEXT, "text", pretrained or LANGUAGE_MODEL
    elif kind == "image folders" or (kind == "idx" and pretrained):
        template, extra, pretrained = templates.IMAGES, "images", pretrained or IMAGE_MODEL
    elif pretrained:
        raise InputError(
            f'{data} is for the task "coco", which starts from task.weights. Leave --pretrained out.'
        )
    else:
        template, extra = (templates.IDX if kind == "idx" else templates.COCO), ""

    run = _word(folder / "run")
    commands = [f"gc-master demo {_word(folder / 'run.toml')} --workers 2 --run-dir {run}"]
    if not all(map(find_spec, LIBRARIES.get(extra, ()))):
        commands.insert(0, f"pip install 'gradcode[{extra}]'")
    if kind == "text":
        commands.append(f"gc-master predict {run} 'Your prompt here'")
    elif example and str(example).isprintable():
        commands.append(f"gc-master predict {run} {_word(example)}")
    commands.append(f"gc-master export {run} --out {_word(folder / 'model')}")
    config = template.format(
        root=_toml_string(str(data.resolve())), pretrained=_toml_string(pretrained or "")
    )
    return Project({"run.toml": config}, commands)


def _word(path: Path) -> str:
    """For a shell, and so that no program takes it for a flag."""
    return shlex.quote(f"./{path}" if str(path).startswith("-") else str(path))


def _toml_string(text: str) -> str:
    if re.search("[\ud800-\udfff]", text):
        raise InputError(f"{text} is not spelled in UTF-8, so a config cannot name it. Rename it.")
    return json.dumps(text, ensure_ascii=False).replace("\x7f", "\\u007f")


def _write(folder: Path, files: dict[str, str]) -> None:
    """All of the files or none. The printed commands must find no earlier run or export either."""
    for name in (*files, "run", "model"):
        if os.path.lexists(folder / name):
            raise InputError(f"{folder / name} exists already, and is left as it is. Choose another DIR.")
    written = []
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for name, text in files.items():
            with (folder / name).open("x", encoding="utf-8") as file:
                written.append(folder / name)
                file.write(text)
    except OSError as error:
        for path in written:
            path.unlink()
        raise InputError(f"cannot write in {folder}: {error.strerror}. Choose another DIR.") from None
