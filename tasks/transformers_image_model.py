"""A pretrained image classifier of transformers, or a backbone for which transformers has a classifier."""

import copy
import logging
from pathlib import Path
from typing import Any

import torch
import transformers
from PIL import Image
from torch import nn

from ..common.errors import InputError
from .hub import Pretrained
from .image_model import ModelKeys
from .library_folder import write_model
from .model_files import read_settings
from .pretrained_image_model import PretrainedImageModel

log = logging.getLogger(__name__)

LOCAL_ONLY = {"local_files_only": True, "trust_remote_code": False}
HEAD_SPREAD = 0.02  # of a new head's weights, as in transformers


class TransformersImageModel(PretrainedImageModel):
    """A folder with the config.json of transformers, whose image processor prepares the pictures."""

    def __init__(self, keys: ModelKeys, classes: list[str], pretrained: Pretrained) -> None:
        super().__init__(keys, classes, pretrained)
        folder, self._told_of_unused = pretrained.folder, False
        kind = read_settings(folder / "config.json").get("model_type")
        if not isinstance(kind, str) or kind not in transformers.CONFIG_MAPPING:
            raise InputError(
                f'{self.what} has the model_type "{kind}", which transformers {transformers.__version__} '
                "does not know. Upgrade transformers, or name another model."
            )
        with self.explained("has a config.json that transformers cannot use"):
            self.config = config = transformers.AutoConfig.from_pretrained(folder, **LOCAL_ONLY)
        if type(config) not in transformers.MODEL_FOR_IMAGE_CLASSIFICATION_MAPPING:
            raise InputError(
                f'{self.what} is a "{kind}" model, for which transformers has no image classifier. '
                'Name one such as "timm/resnet18.a1_in1k" or "google/vit-base-patch16-224".'
            )
        if not any(
            (folder / name).exists() for name in ("preprocessor_config.json", "processor_config.json")
        ):
            raise InputError(
                f"{self.what} has no preprocessor_config.json. Save its image processor beside it."
            )
        with self.explained("has an image processor that transformers cannot use"):
            self.processor = transformers.AutoImageProcessor.from_pretrained(folder, **LOCAL_ONLY)
            if keys.image_size:
                self._resize_to(keys.image_size)

        self.stored_classes = [name for _, name in sorted(config.id2label.items())]
        config.id2label = dict(enumerate(classes))
        config.label2id = {name: label for label, name in enumerate(classes)}
        config.problem_type = "single_label_classification"
        self.channels = getattr(config, "num_channels", 3)
        if keys.lora_rank and isinstance(config.dtype, torch.dtype):
            self.dtype = config.dtype

    def _resize_to(self, side: int) -> None:
        """Scale the processor's sizes alike, so that it crops the same part of a picture as before."""
        height, width = self._transform(Image.new("RGB", (64, 64))).shape[1:]
        for name in ("size", "crop_size"):
            if old := getattr(self.processor, name, None):
                scaled = {
                    key: round(value * side / (width if "width" in key else height))
                    for key, value in dict(old).items()
                    if value
                }
                setattr(self.processor, name, scaled if isinstance(old, dict) else type(old)(**scaled))
        if self._transform(Image.new("RGB", (64, 64))).shape[1:] != (side, side):
            raise InputError(f"{self.what} does not take a task.image_size of {side}. Leave the key out.")

    def _from_config(self, config: Any) -> Any:
        return transformers.AutoModelForImageClassification.from_config(
            copy.deepcopy(config), dtype=self.dtype, trust_remote_code=False
        )

    def _head(self) -> list[str]:
        """The modules whose size depends on the number of classes."""
        other = copy.deepcopy(self.config)
        other.num_labels = len(self.classes) + 1
        with torch.device("meta"):
            ours, wider = (self._from_config(config).state_dict() for config in (self.config, other))
        return sorted({name.rpartition(".")[0] for name in ours if ours[name].shape != wider[name].shape})

    def _new_model(self, *, load: bool) -> tuple[nn.Module, list[str]]:
        head = self._head()
        if not load:
            return self._from_config(self.config), head
        model, report = transformers.AutoModelForImageClassification.from_pretrained(
            self.pretrained.folder,
            config=copy.deepcopy(self.config),
            dtype=self.dtype,
            use_safetensors=True,
            ignore_mismatched_sizes=True,
            output_loading_info=True,
            **LOCAL_ONLY,
        )
        self._check_loaded(report, tuple(f"{name}." for name in head))
        if self.stored_classes != self.classes:  # as many classes, but others, would keep the stored head
            for layer in map(model.get_submodule, head):
                nn.init.normal_(layer.weight, std=HEAD_SPREAD)
                if layer.bias is not None:
                    nn.init.zeros_(layer.bias)
        return model, head

    def _check_loaded(self, report: dict[str, Any], head: tuple[str, ...]) -> None:
        fresh = {*report["missing_keys"], *(name for name, *_ in report["mismatched_keys"])}
        body = sorted(n for n in fresh if not n.startswith(head) and not n.endswith("num_batches_tracked"))
        if body:
            raise InputError(
                f'{self.what} lacks weights for {len(body)} tensors outside its head, such as "{body[0]}". '
                "Its config.json and its weights are likely of different models."
            )
        unused = sorted(report["unexpected_keys"])
        if unused and not self._told_of_unused:
            self._told_of_unused = True
            log.warning('%s has %d tensors that go unused, such as "%s"', self.what, len(unused), unused[0])

    def _enable_checkpointing(self, model: Any) -> None:
        enable = (
            getattr(model, "activation_checkpointing_enable", None) or model.gradient_checkpointing_enable
        )
        enable({"use_reentrant": False})

    def _transform(self, image: Image.Image) -> torch.Tensor:
        inputs = self.processor(image, return_tensors="pt")
        if set(inputs) != {"pixel_values"}:
            raise InputError(f"{self.what} takes more than pixels ({', '.join(inputs)}). Name another model.")
        pixels: torch.Tensor = inputs["pixel_values"][0]
        return pixels

    def export(self, model: nn.Module, folder: Path, *, merge: bool) -> None:
        self._name_base(model)
        write_model(model, folder, merge=merge)
        if self.keys.lora_rank and not merge:
            self.config.save_pretrained(folder)
        self.processor.save_pretrained(folder)

    def opening_line(self, folder: Path, *, merge: bool) -> str:
        load, here = "transformers.AutoModelForImageClassification.from_pretrained", repr(str(folder))
        if merge or not self.keys.lora_rank:
            return f"import transformers; model = {load}({here})"
        revision = f", revision={self.pretrained.revision!r}" if self.pretrained.revision else ""
        config = f"config=transformers.AutoConfig.from_pretrained({here}), ignore_mismatched_sizes=True"
        base = f"{load}({self.pretrained.source!r}{revision}, {config})"
        return f"import peft, transformers; model = peft.PeftModel.from_pretrained({base}, {here})"
