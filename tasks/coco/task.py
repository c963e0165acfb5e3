"""The `coco` task class, which takes the keys under [task] and joins the parts of this package."""

import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import torch
from torch import nn

from ...common.errors import InputError, Shareable
from ...common.fields import Count, Fraction, Word
from ..classes import ClassNames, classes_of_run, refuse_unknown
from ..data import hold_out, locate, locate_root, readable_batches
from ..findings import Findings
from ..internal import CheckedTask, Role
from ..sites import (
    MASTER_VALIDATES,
    Surveys,
    agreed_by,
    fewest_scored,
    fraction_held_out,
    inside,
    is_master,
    require_some_data,
    serves_as_validation,
)
from .categories import agree_on_classes, category_ids, names_with_boxes, numbering_of
from .detectors import Name, build_detector
from .layouts import find_annotations, find_image_folder, find_validation
from .parsing import Category, CocoFile, Id, parse
from .pretrained import load_pretrained
from .samples import Augmentation, Samples, Target
from .scoring import score
from .split import NO_IMAGES, Split, build_split, classes_of, labels_for

EVALUATION_BATCH = 4


class Paths(NamedTuple):
    """The keys that say where the data is, for a layout that is not recognised."""

    train_annotations: str | None
    train_images: str | None
    val_annotations: str | None
    val_images: str | None

    def within_shard(self, root: Path | None) -> "Paths":
        """Training data must lie in the shard. Validation data outside it is the master's, and left out."""
        found = Paths(*(os.path.abspath(path) if (path := inside(root, key)) else None for key in self))
        for key in ("train_annotations", "train_images"):
            if getattr(self, key) and not getattr(found, key):
                raise Shareable(
                    f"task.{key} names nothing in this shard. With local data, it is a path below each "
                    "--data-root. Lay the shards out alike, or remove the key."
                )
        return found


class Coco(CheckedTask):
    """The task of detecting objects, with one of torchvision's detectors and annotations in COCO's format."""

    loader_threads = 4

    def __init__(
        self,
        root: str | None = None,
        model: Name = "ssdlite",
        weights: str | None = None,
        frozen_norm: bool | None = None,
        image_size: Count | None = None,
        augment: Annotated[Augmentation | None, Word] = None,
        train_annotations: str | None = None,
        train_images: str | None = None,
        val_annotations: str | None = None,
        val_images: str | None = None,
        val_fraction: Fraction = 0.1,
        skip_missing: bool = False,
        eval_samples: Count | None = None,
        classes: ClassNames = None,
        role: Role | None = None,
    ) -> None:
        self.weights, self.eval_samples, self.skip_missing = weights, eval_samples, skip_missing
        self.findings, self.role = Findings(), role
        given = Paths(train_annotations, train_images, val_annotations, val_images)
        if is_master(role):
            self.root, val_path = _masters_annotations(root, given, self.findings)
            train, val = NO_IMAGES, self._read_on_master(val_path, given)
        else:
            advice = ", and a JSON file is task.train_annotations"
            passes = _leads_towards(train_annotations if role else None)
            self.root = None if root is None else locate_root(root, advice, passes)
            given = given.within_shard(self.root) if role else given
            train, val = self._read(given, classes_of_run(classes, role), val_fraction)
        self.train = Samples(train, augment or ("crop" if model == "ssdlite" else "flip"))
        self.val = Samples(val if len(val) >= fewest_scored(role) else NO_IMAGES)

        if frozen_norm is None:  # the usual choice: Faster R-CNN's batches are too small to normalise by
            frozen_norm = bool(weights) and model != "ssdlite"
        self.findings.facts |= {
            "validation_samples": len(self.val),
            "validation_boxes": self.val.split.count(crowd=False),
            "classes": [category.name for category in self.classes],
            "category_ids": [category.id for category in self.classes],
            "detector": {"name": model, "image_size": image_size, "frozen_norm": frozen_norm},
        }

    def _read(self, given: Paths, names: list[str] | None, val_fraction: float) -> tuple[Split, Split]:
        """The training and the validation images. `names` are the run's classes, if not the file's own."""
        findings = self.findings
        train_path, val_path = self._annotation_paths(given.train_annotations, given.val_annotations)
        file = parse(train_path, findings)
        self._survey = {"categories": numbering_of(file), "classes": names_with_boxes(file)}
        if names:
            refuse_unknown(names_with_boxes(file), names, self.role)
            ids = agreed_by(self.role).get("category_ids") or category_ids(names, [numbering_of(file)])
            self.classes = _categories(ids, names)
            labels = {key: names.index(name) + 1 for key, name, _ in file.categories if name in names}
        else:
            self.classes = classes_of(file)
            labels = labels_for(file, self.classes, findings)
        train = self._split(file, labels, given.train_images, "train_images")
        del file
        val = None
        if val_path:
            file = parse(val_path, findings)
            surveyed = self.role and not names  # another site may train what this one only validates
            labels = labels_for(file, classes_of(file) if surveyed else self.classes, findings)
            val = self._split(file, labels, given.val_images, "val_images", train.folder)
            if not len(val.rows) and len(val):
                findings.note("validation files without boxes, replaced by held-out images", str(val_path))
                val = None
            elif val.folder.resolve() == train.folder.resolve():
                advice = "Check task.val_images."
                for name in sorted({*train.files} & {*val.files}):
                    findings.note("images in both training and validation", name, advice=advice)
        findings.facts = {
            "training_from": f"{train_path}, with images in {train.folder}",
            "validation_from": f"{val_path}, with images in {val.folder}" if val else "held-out images",
        }
        if val is None:
            fraction = fraction_held_out(self.role, val_fraction)
            train, val = map(train.subset, hold_out(train.files, fraction, fewest_scored(self.role)))
            if self.role and not len(val):
                del findings.facts["validation_from"]
        findings.facts |= {
            "boxes": train.count(crowd=False),
            "crowd_boxes": train.count(crowd=True),
            "dropped_boxes": train.dropped,
        }
        if not findings.facts["boxes"] and not any(problem.fatal for problem in findings.problems):
            findings.note("annotation files without one usable box", str(train_path), fatal=True)
        return train, val

    def _read_on_master(self, path: Path | None, given: Paths) -> Split:
        agreed = agreed_by(self.role)
        self.classes = _categories(agreed["category_ids"], agreed["classes"])
        if not path:
            return NO_IMAGES
        file = _parse_validation(path, self.findings)
        val = self._split(file, labels_for(file, self.classes, self.findings), given.val_images, "val_images")
        self.findings.facts["validation_from"] = f"{path}, with images in {val.folder}"
        return val

    def survey(self) -> dict[str, Any]:
        return self._survey

    @classmethod
    def agree(cls, options: Mapping[str, Any], surveys: Surveys) -> dict[str, Any]:
        given = Paths(*(options.get(key) for key in Paths._fields))
        _, path = _masters_annotations(options.get("root"), given, Findings())
        require_some_data(bool(path), surveys)
        in_validation = numbering_of(_parse_validation(path, Findings())) if path else []
        return {MASTER_VALIDATES: bool(path), **agree_on_classes(options, in_validation, surveys)}

    def _annotation_paths(self, train: str | None, val: str | None) -> tuple[Path, Path | None]:
        train_path = locate(train, "train_annotations", self.root) if train else None
        val_path = locate(val, "val_annotations", self.root) if val else None
        if self.root:
            return find_annotations(self.root, train_path, val_path, self.findings)
        if not train_path:
            raise InputError('the task "coco" needs task.root, or task.train_annotations.')
        return train_path, val_path

    def _split(
        self, file: CocoFile, labels: Mapping[Id, int], images: str | None, key: str, *fallbacks: Path
    ) -> Split:
        if images:
            folder = locate(images, key, self.root)
        else:
            beside = file.path.parent
            root = self.root or (beside.parent if beside.name == "annotations" else beside)
            folder = find_image_folder(file.path, root, [image.name for image in file.pictures], fallbacks)
        return build_split(file, folder, labels, self.findings, skip_missing=self.skip_missing)

    def model(self) -> nn.Module:
        return build_detector(classes=len(self.classes), **self.findings.facts["detector"])

    def initialize(self, model: nn.Module) -> None:
        if self.weights:
            load_pretrained(model, self.findings.facts["detector"]["name"], self.weights, self.root)

    def collate(self, samples: list[Any]) -> tuple[list[torch.Tensor], list[Target]]:
        return [image for image, _ in samples], [target for _, target in samples]

    def loss(self, model: nn.Module, batch: tuple[list[torch.Tensor], list[Target]]) -> torch.Tensor:
        images, targets = batch
        losses = model([image / 255 for image in images], targets)
        return torch.stack([part.float() for part in losses.values()]).sum()

    def evaluate(self, model: nn.Module) -> dict[str, float | None]:
        device, detections = next(model.parameters()).device, {}
        for samples in readable_batches(self.val, self.eval_samples, EVALUATION_BATCH):
            images, targets = self.collate(samples)
            outputs = model([image.to(device) / 255 for image in images])
            for target, found in zip(targets, outputs, strict=True):
                detections[int(target["index"])] = {key: value.cpu() for key, value in found.items()}
        return score(self.val.split, detections) if len(detections) >= fewest_scored(self.role) else {}


def _leads_towards(named: str | None) -> Callable[[Path], bool]:
    """For `locate_root`: stop at the folder in which a key's path starts."""
    return lambda folder: not inside(folder.parent, named)


def _categories(ids: Sequence[Id], names: Sequence[str]) -> list[Category]:
    return [Category(key, name, "") for key, name in zip(ids, names, strict=True)]


def _masters_annotations(
    root: str | None, given: Paths, findings: Findings
) -> tuple[Path | None, Path | None]:
    """The master's folder and its validation file, where it has them."""
    if root is None:  # the key may name a file in each shard
        named = Path(given.val_annotations or "").expanduser()
        return None, named if named.is_file() else None
    if (file := locate(root, "root")).is_file():
        return None, file if serves_as_validation(file, findings) else None
    folder = locate_root(root, passes=_leads_towards(given.val_annotations))
    if given.val_annotations:
        return folder, locate(given.val_annotations, "val_annotations", folder)
    return folder, find_validation(folder, inside(folder, given.train_annotations), findings)


def _parse_validation(path: Path, findings: Findings) -> CocoFile:
    file = parse(path, findings)
    if not file.boxes:
        raise InputError(
            f"{path} has no box, so it is no validation data. Name another file as task.val_annotations, or "
            "remove task.root so that the sites evaluate."
        )
    return file
