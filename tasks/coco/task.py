"""The `coco` task class, which takes the keys under [task] and joins the parts of this package."""

from pathlib import Path
from typing import Annotated, Any

import torch
from torch import nn

from ...common.errors import InputError
from ...common.fields import Count, Fraction, Word
from ..data import hold_out, locate, locate_root, readable_batches
from ..findings import Findings
from ..internal import CheckedTask
from .detectors import Name, build_detector
from .layouts import find_annotations, find_image_folder
from .parsing import CocoFile, parse
from .pretrained import load_pretrained
from .samples import Augmentation, Samples, Target
from .scoring import score
from .split import Split, build_split, classes_of, labels_for

EVALUATION_BATCH = 4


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
    ) -> None:
        advice = ", and a JSON file is task.train_annotations"
        self.root = None if root is None else locate_root(root, advice)
        self.weights, self.eval_samples, self.skip_missing = weights, eval_samples, skip_missing
        self.findings = findings = Findings()
        train_path, val_path = self._annotation_paths(train_annotations, val_annotations)

        file = parse(train_path, findings)
        self.classes = classes_of(file)
        train = self._split(file, train_images, "train_images")
        del file
        val = None
        if val_path:
            val = self._split(parse(val_path, findings), val_images, "val_images", train.folder)
            if not len(val.rows) and len(val):
                findings.note("validation files without boxes, replaced by held-out images", str(val_path))
                val = None
            elif val.folder.resolve() == train.folder.resolve():
                advice = "Check task.val_images."
                for name in sorted({*train.files} & {*val.files}):
                    findings.note("images in both training and validation", name, advice=advice)
        sources = {
            "training_from": f"{train_path}, with images in {train.folder}",
            "validation_from": f"{val_path}, with images in {val.folder}" if val else "held-out images",
        }
        if val is None:
            train, val = map(train.subset, hold_out(train.files, val_fraction))
        self.train = Samples(train, augment or ("crop" if model == "ssdlite" else "flip"))
        self.val = Samples(val)

        if frozen_norm is None:  # the usual choice: Faster R-CNN's batches are too small to normalise by
            frozen_norm = bool(weights) and model != "ssdlite"
        findings.facts = {
            **sources,
            "boxes": train.count(crowd=False),
            "crowd_boxes": train.count(crowd=True),
            "dropped_boxes": train.dropped,
            "validation_samples": len(val),
            "validation_boxes": val.count(crowd=False),
            "classes": [category.name for category in self.classes],
            "category_ids": [category.id for category in self.classes],
            "detector": {"name": model, "image_size": image_size, "frozen_norm": frozen_norm},
        }
        if not findings.facts["boxes"] and not any(problem.fatal for problem in findings.problems):
            findings.note("annotation files without one usable box", str(train_path), fatal=True)

    def _annotation_paths(self, train: str | None, val: str | None) -> tuple[Path, Path | None]:
        train_path = locate(train, "train_annotations", self.root) if train else None
        val_path = locate(val, "val_annotations", self.root) if val else None
        if self.root:
            return find_annotations(self.root, train_path, val_path, self.findings)
        if not train_path:
            raise InputError('the task "coco" needs task.root, or task.train_annotations.')
        return train_path, val_path

    def _split(self, file: CocoFile, images: str | None, key: str, *fallbacks: Path) -> Split:
        if images:
            folder = locate(images, key, self.root)
        else:
            beside = file.path.parent
            root = self.root or (beside.parent if beside.name == "annotations" else beside)
            folder = find_image_folder(file.path, root, [image.name for image in file.pictures], fallbacks)
        labels = labels_for(file, self.classes, self.findings)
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
        return score(self.val.split, detections) if detections else {}
