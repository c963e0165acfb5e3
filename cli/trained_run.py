"""A run's settings and one of its models, as `export`, `evaluate` and `predict` read them."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from ..common.errors import InputError
from ..common.files import read_json
from ..common.text import printable

if TYPE_CHECKING:
    from torch import nn

    from ..tasks.image_model import ImageModel
    from ..tasks.text.language_model import LanguageModel

Run = Annotated[Path, Argument(metavar="RUN", help="A run folder, finished or not, or a checkpoint in it.")]
Best = Annotated[bool, Option("--best", help="Use the model that train.keep_best kept, not the newest.")]


class TrainedRun:
    """The parts of a run folder that its model is rebuilt from. A built-in task's model needs no data."""

    def __init__(self, path: Path, *, best: bool, overrides: list[str] | None = None) -> None:
        from ..server.stored_model import find_model
        from ..server.stored_settings import as_begun
        from ..training.config_file import load_config
        from ..training.setup import set_threads

        set_threads()
        self.stored = find_model(path, best=best)
        self.folder = self.stored.run
        self.config = as_begun(self.folder, load_config(self.folder / "config.json", overrides or []))
        self.task_name = self.config.task.name.strip().lower()
        self.facts_file = self.folder / "task.json"
        self.facts: dict[str, Any] = read_json(self.facts_file) if self.facts_file.exists() else {}
        if not isinstance(self.facts, dict):
            raise InputError(f"{self.facts_file}: must hold a JSON object.")

    def load(self, model: "nn.Module", device: str = "cpu") -> "nn.Module":
        """Give a new model the stored values, ready to be used."""
        from ..training.setup import check_device

        check_device(device)
        self.stored.load_into(model)
        if not self.stored.is_final:
            print(printable(f"using {self.stored.source} of {self.folder}"), file=sys.stderr)
        return model.to(device).eval()

    def image_model(self) -> "ImageModel":
        from ..tasks.classification import Classification, image_model_of_run
        from ..tasks.loading import load_task

        if found := image_model_of_run(self.config.task.options, self.facts):
            return found
        # An older run folder does not give the images' shape, so the data must.
        task = load_task(self.config.task.name, self.config.task.options)
        assert isinstance(task, Classification)
        self.check_classes(task.classes)
        return task.image_model

    def language_model(self) -> "LanguageModel":
        from ..tasks.text.language_model import LanguageModel

        return LanguageModel.from_run(self.config.task.options, self.facts)

    def detector(self) -> "nn.Module":
        from ..tasks.coco.detectors import build_detector

        if not {"detector", "classes", "category_ids"} <= self.facts.keys():
            raise InputError(f"{self.facts_file} is lost or incomplete. Resuming the run writes it again.")
        return build_detector(classes=len(self.facts["classes"]), **self.facts["detector"])

    def check_classes(self, classes: object) -> None:
        if self.facts.get("classes") != classes:
            raise InputError(f"this data has other classes, or another order, than {self.facts_file} lists.")
