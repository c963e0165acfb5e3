"""A pretrained image classifier of timm."""

from pathlib import Path
from typing import Any

import torch
from PIL import Image
from torch import nn

from ..common.errors import InputError
from .hub import Pretrained
from .image_model import ModelKeys
from .library_folder import merged, write_model
from .model_files import WEIGHTS
from .pretrained_image_model import PretrainedImageModel
from .state_file import write_state

try:
    import timm
    from timm.models._hub import load_model_config_from_path, save_config_for_hf
except ImportError:
    raise InputError("task.pretrained names a model of timm: pip install 'gradcode[images]'") from None


class TimmModel(PretrainedImageModel):
    """A folder with timm's config.json. Its `pretrained_cfg` says how pictures are prepared."""

    def __init__(self, keys: ModelKeys, classes: list[str], pretrained: Pretrained) -> None:
        super().__init__(keys, classes, pretrained)
        if pretrained.has_weights and not (pretrained.folder / WEIGHTS).is_file():
            raise InputError(f"{self.what} has its weights in parts, and timm reads only one {WEIGHTS}.")
        with self.explained("has a config.json that timm cannot use"):
            self.config, architecture, arguments = load_model_config_from_path(pretrained.folder)
            self.preprocessing = timm.data.resolve_data_config(pretrained_cfg=self.config)
            self.channels = self.preprocessing["input_size"][0]
            self.sizing = {}  # what the model itself must be told of another size
            if size := keys.image_size:
                self.preprocessing["input_size"] = (self.channels, size, size)
                if self.config.get("fixed_input_size") or "img_size" in arguments:
                    self.sizing = {"img_size": size}
            self.transform = timm.data.create_transform(**self.preprocessing)
        if not timm.is_model(architecture):
            raise InputError(
                f'{self.what} is a "{architecture}", which timm {timm.__version__} lacks. Upgrade timm.'
            )

    def _create(self, **options: Any) -> Any:
        return timm.create_model(f"local-dir:{self.pretrained.folder}", **self.sizing, **options)

    def _new_model(self, *, load: bool) -> tuple[nn.Module, list[str]]:
        model = self._create(num_classes=len(self.classes))
        found = model.get_classifier()
        classifiers = found if isinstance(found, tuple | list) else [found]
        head = [name for name, module in model.named_modules() if any(module is c for c in classifiers)]
        if load:
            self._load(model, () if self._stored_classes() == self.classes else tuple(f"{n}." for n in head))
        return model, head

    def _load(self, model: nn.Module, fresh: tuple[str, ...]) -> None:
        """Through a model with the stored head, since timm overlooks missing tensors if the heads differ."""
        with torch.random.fork_rng(devices=[]):
            stored = self._create(pretrained=True).state_dict()
        kept = {name: tensor for name, tensor in stored.items() if not name.startswith(fresh)}
        missing = model.load_state_dict(kept, strict=False).missing_keys
        if unfilled := [name for name in missing if not name.startswith(fresh)]:
            raise InputError(f'{self.what} lacks weights outside its head, such as "{unfilled[0]}".')

    def _stored_classes(self) -> list[str]:
        names = self.config.get("label_names")
        if names is None and (subset := timm.data.infer_imagenet_subset(self.config)):
            names = timm.data.ImageNetInfo(subset).label_names()
        return list(names) if isinstance(names, list | tuple) else []

    def _enable_checkpointing(self, model: Any) -> None:
        model.set_grad_checkpointing()

    def _transform(self, image: Image.Image) -> torch.Tensor:
        tensor: torch.Tensor = self.transform(image)
        return tensor

    def export(self, model: Any, folder: Path, *, merge: bool) -> None:
        if self.keys.lora_rank and not merge:
            self._name_base(model)
            write_model(model, folder, merge=False)
            model = model.get_base_model()
        else:
            model = merged(model) if self.keys.lora_rank else model
            write_state(model, folder)
        labels = {"label_names": self.classes, "pretrained_cfg": {"label_descriptions": None}}
        save_config_for_hf(model, folder / "config.json", labels, data_config=self.preprocessing)

    def opening_line(self, folder: Path, *, merge: bool) -> str:
        if merge or not self.keys.lora_rank:
            return f"import timm; model = timm.create_model({f'local-dir:{folder}'!r}, pretrained=True)"
        source, revision = self.pretrained.source, self.pretrained.revision
        name = f"hf-hub:{source}@{revision}" if revision else f"local-dir:{source}"
        options = "".join(f", {k}={v}" for k, v in {"num_classes": len(self.classes), **self.sizing}.items())
        base = f"timm.create_model({name!r}, pretrained=True{options})"
        return f"import peft, timm; model = peft.PeftModel.from_pretrained({base}, {str(folder)!r})"
