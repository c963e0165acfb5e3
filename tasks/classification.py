"""The `classification` task: one class for each image."""

import os
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import nn
from torch.nn import functional

from ..common.errors import InputError, Shareable
from ..common.fields import Count, Fraction
from ..common.text import printable
from .classes import ClassNames, choose_classes, classes_of_run, listed_classes, refuse_unknown, union
from .data import locate, locate_root, readable_batches
from .findings import Findings
from .hub import find_pretrained
from .image_model import TORCHVISION_MODELS, BuiltInModel, ImageModel, Kind, ModelKeys, Rank
from .internal import CheckedTask, Role
from .labelled_images import ImageFiles, LabelledImages, PreparedImages, folder_splits, idx_splits
from .model_files import read_settings
from .pretrained_image_model import PretrainedImageModel
from .site_images import locate_images, read_validation
from .sites import (
    MASTER_VALIDATES,
    MASTERS_DATA,
    Surveys,
    agreed_by,
    fewest_scored,
    fraction_held_out,
    is_evaluated,
    is_master,
    is_site,
    require_some_data,
    same_in_all,
)
from .weights import download_weights, load_matching, read_weights

WEIGHTS = {"mobilenet_v3": "MobileNet_V3_Large_Weights.DEFAULT", "resnet50": "ResNet50_Weights.DEFAULT"}
EVALUATION_BATCH = 64
STORE_ALIKE = "Store the images alike everywhere."
SHAPE_FACTS = ("image_channels", "image_height", "image_width")
# The defaults for a pretrained model. Networks with BatchNorm bear a higher rate than transformers do.
BATCH_SIZE, EPOCHS, MIN_ROUNDS = 32, 3, 100
BATCH_WITH_BATCH_NORM = 64  # each worker normalises over its own part
RATE, RATE_WITH_BATCH_NORM, RATE_WITH_LORA = 1e-4, 1e-3, 1e-3


class Classification(CheckedTask):
    """The task of classifying images, which come from IDX files or from a folder for each class."""

    def __init__(
        self,
        root: str | None,
        model: Kind = None,
        hidden: Sequence[Count] = (1024, 256),
        image_size: Count | None = None,
        augment: bool | None = None,
        weights: str | None = None,
        val_fraction: Fraction = 0.1,
        eval_samples: Count | None = None,
        sort: bool = False,
        pretrained: str | None = None,
        revision: str | None = None,
        lora_rank: Rank = None,
        gradient_checkpointing: bool = False,
        classes: ClassNames = None,
        role: Role | None = None,
    ) -> None:
        keys = ModelKeys(
            model=model,
            hidden=hidden,
            image_size=image_size,
            pretrained=pretrained,
            revision=revision,
            lora_rank=lora_rank,
            gradient_checkpointing=gradient_checkpointing,
        )
        keys.check()
        if pretrained and weights:
            raise InputError("task.weights and task.pretrained both say where the model starts. Give one.")
        self.weights, self.eval_samples, self.role = weights, eval_samples, role
        self.findings, agreed = Findings(), agreed_by(role)
        large = bool(pretrained) or model in TORCHVISION_MODELS

        run_classes = classes_of_run(classes, role)
        self.root, images = _read_images(root, run_classes, role, self.findings)
        self._survey = _describe(images) if images else {}
        if images and agreed and self._survey["images"] != agreed["images"]:
            raise Shareable(
                f"{'this shard' if is_site(role) else 'task.root'} holds {self._survey['images']}, and the "
                f"run is on {agreed['images']}. {STORE_ALIKE}"
            )
        images = images or LabelledImages([], [], [])
        if run_classes:
            refuse_unknown(images.classes_in(images.train, images.val), run_classes, role)
            images = images.numbered_as(run_classes)
        images = images.holding_out(fraction_held_out(role, val_fraction), fewest_scored(role))
        self.classes, self.train, self.val = images
        if len(self.val) < fewest_scored(role):
            self.val = self.val.subset([]) if images.in_memory else []
        if images.in_memory and augment:
            raise Shareable("task.augment is for folders of images, and task.root holds IDX files.")
        if images.in_memory and sort:
            self.train = self.train.subset(self.train.labels.argsort(stable=True))
        side = image_size or (224 if large else 32)
        channels, height, width = (agreed or self._survey)["idx_shape"] or (3, side, side)
        shape = channels, height, width

        self.image_model: ImageModel
        facts: dict[str, Any]
        if pretrained:
            self.findings.raise_errors()  # before a download
            self.image_model = found = _pretrained_model(keys, self.classes, pretrained, self.root)
            found.check_trainable()
            if agreed:
                found.check_prepares(agreed["prepared_picture"])
            facts = {"pretrained": found.pretrained.source}
        else:
            self.image_model = BuiltInModel(keys, self.classes, shape)
            facts = dict(zip(SHAPE_FACTS, shape, strict=True))

        prepare = self.image_model.prepare
        if not images.in_memory:
            self.train = ImageFiles(self.train, prepare, large if augment is None else augment)
            self.val = ImageFiles(self.val, prepare, False)
            self.loader_threads = 4
        elif pretrained:
            self.train, self.val = PreparedImages(self.train, prepare), PreparedImages(self.val, prepare)
        self.findings.facts = {"classes": self.classes, "validation_samples": len(self.val), **facts}

    def survey(self) -> dict[str, Any]:
        return self._survey

    @classmethod
    def agree(cls, options: Mapping[str, Any], surveys: Surveys) -> dict[str, Any]:
        listed = listed_classes(options.get("classes"))
        root, val = _read_images(options.get("root"), listed, Role(holds_shard=False), Findings())
        require_some_data(bool(val), surveys)
        # Beside validation data, a shard of another kind is refused alone, and the run goes on.
        deciding = {MASTERS_DATA: _describe(val)} if val else surveys
        agreed = {
            MASTER_VALIDATES: bool(val),
            "images": same_in_all(deciding, "images", STORE_ALIKE),
            "idx_shape": next(iter(deciding.values()))["idx_shape"],
            **choose_classes(options, val.classes if val else []),
        }
        if not agreed["classes"]:
            names = union({shard: survey["classes"] for shard, survey in surveys.items()})
            numbers = range(max(map(int, names)) + 1) if agreed["idx_shape"] else None
            agreed["classes"] = [str(number) for number in numbers] if numbers else names
        if len(agreed["classes"]) < 2:
            source = "task.classes" if listed else MASTERS_DATA if val else "the data of the first sites"
            raise InputError(
                f'{source} has only the class "{printable(agreed["classes"][0], 60)}". List all classes as '
                f"task.classes{'' if listed or val else ', or raise cluster.min_workers'}."
            )
        keys = ModelKeys.model_validate(options)
        if keys.pretrained:
            found = _pretrained_model(keys, agreed["classes"], keys.pretrained, root)
            agreed["prepared_picture"] = found.prepared_picture()
        return agreed

    def default_settings(self, given: Collection[str]) -> dict[str, Any]:
        model = self.image_model
        if not isinstance(model, PretrainedImageModel):
            return {}
        batch = BATCH_WITH_BATCH_NORM if model.has_batch_norm else BATCH_SIZE
        settings: dict[str, Any] = {"train.batch_size": batch, "train.schedule": "cosine"}
        if model.pretrained.revision:
            settings["task.revision"] = model.pretrained.revision
        if "train.optimizer" not in given:  # a rate for AdamW would not suit another
            whole = RATE_WITH_BATCH_NORM if model.has_batch_norm else RATE
            settings |= {
                "train.optimizer": "adamw",
                "train.lr": RATE_WITH_LORA if model.keys.lora_rank else whole,
            }
        few_images = EPOCHS * (self.role.samples if self.role else len(self.train)) < MIN_ROUNDS * batch
        settings |= {"train.rounds": MIN_ROUNDS} if few_images else {"train.epochs": EPOCHS}
        if is_evaluated(self.role, len(self.val)):
            settings["train.eval_every"] = MIN_ROUNDS // 4 if few_images else "epoch"
        return settings

    def model(self) -> nn.Module:
        return self.image_model.build()

    def initialize(self, model: nn.Module) -> None:
        if isinstance(self.image_model, PretrainedImageModel):
            self.image_model.pretrained.require_weights()  # `model` has loaded them
        if not self.weights or not isinstance(self.image_model, BuiltInModel):
            return
        kind = self.image_model.kind
        if self.weights.lower() != "imagenet":
            tensors = read_weights(locate(self.weights, "weights", self.root))
        elif kind in WEIGHTS:
            tensors = download_weights(WEIGHTS[kind])
        else:
            raise InputError(f'task.weights is "imagenet", and there are none for the model "{kind}".')
        last_layer = [name for name, layer in model.named_modules() if isinstance(layer, nn.Linear)][-1]
        load_matching(model, tensors, f'task.weights "{self.weights}"', head=(f"{last_layer}.",))

    def collate(self, samples: Any) -> Any:
        return samples if isinstance(samples, tuple) else super().collate(samples)

    def loss(self, model: nn.Module, batch: tuple[torch.Tensor, torch.Tensor]) -> torch.Tensor:
        return functional.cross_entropy(self.image_model.logits(model, batch[0]), batch[1])

    def evaluate(self, model: nn.Module) -> dict[str, float | None]:
        device = next(model.parameters()).device
        count = correct = loss = 0.0
        for samples in readable_batches(self.val, self.eval_samples, EVALUATION_BATCH):
            images, labels = (part.to(device) for part in self.collate(samples))
            logits = self.image_model.logits(model, images)
            count, correct = count + len(labels), correct + float((logits.argmax(1) == labels).sum())
            loss += float(functional.cross_entropy(logits, labels, reduction="sum"))
        if count < fewest_scored(self.role):
            return {}
        return {"accuracy": correct / count, "loss": loss / count}


def _read_images(
    written: str | None, classes: list[str] | None, role: Role | None, findings: Findings
) -> tuple[Path, LabelledImages | None]:
    """The folder, and its images with none held out. Only a master may have none."""
    if written is None and is_master(role):
        return Path(), None
    among = (classes or []) if role else classes
    root = locate_root(written or "") if among is None else locate_images(written or "", among)
    if is_master(role):
        return root, read_validation(root, findings)
    return root, idx_splits(root, 0) or folder_splits(root, 0, findings, among=among)


def _describe(images: LabelledImages) -> dict[str, Any]:
    """As `survey` does. In IDX files, the validation labels count among the classes too."""
    if not images.in_memory:
        return {"images": "folders of images", "idx_shape": None, "classes": images.classes_in(images.train)}
    channels, height, width = images.train.images.shape[1:]
    return {
        "images": f"IDX files of {width}×{height} pixels",
        "idx_shape": [channels, height, width],
        "classes": images.classes_in(images.train, images.val),
    }


def image_model_of_run(options: Mapping[str, Any], facts: Mapping[str, Any]) -> ImageModel | None:
    """From a run's [task] table and its task.json, without its data. None if task.json says too little."""
    keys = ModelKeys.model_validate(options)
    if keys.pretrained and {"classes", "pretrained"} <= facts.keys():
        # The master's whole path serves from any current folder, and the user's own on another machine.
        name = facts["pretrained"] if os.path.isdir(facts["pretrained"]) else keys.pretrained
        return _pretrained_model(keys, facts["classes"], name, Path(options.get("root") or ".").expanduser())
    if not keys.pretrained and {"classes", *SHAPE_FACTS} <= facts.keys():
        return BuiltInModel(keys, facts["classes"], tuple(facts[name] for name in SHAPE_FACTS))
    return None


def _pretrained_model(keys: ModelKeys, classes: list[str], name: str, base: Path) -> PretrainedImageModel:
    pretrained = find_pretrained(name, keys.revision, base, extra="images")
    if "architecture" in read_settings(pretrained.folder / "config.json"):
        from .timm_model import TimmModel

        return TimmModel(keys, classes, pretrained)
    from .transformers_image_model import TransformersImageModel

    return TransformersImageModel(keys, classes, pretrained)
