"""What pretrained image classifiers have in common, whichever library they come from."""

import math
from abc import abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import torch
from PIL import Image
from safetensors import safe_open
from torch import nn

from ..common.errors import InputError, Shareable, describe, is_out_of_memory
from .hub import Pretrained
from .image_model import ImageModel, ModelKeys
from .lora import add_lora
from .model_files import weight_files

BYTES_TO_TRAIN_A_VALUE = 16  # float32: the value, its gradient and Adam's two moments


class PretrainedImageModel(ImageModel):
    """A model that `task.pretrained` names, with a head for `classes`. Its samples are normalised."""

    dtype = torch.float32  # of the weights that stay frozen
    channels = 3

    def __init__(self, keys: ModelKeys, classes: list[str], pretrained: Pretrained) -> None:
        self.keys, self.classes, self.pretrained = keys, classes, pretrained
        self.what = f'task.pretrained "{pretrained.name}"'
        with self.explained("cannot be read"):
            self.stored_sizes = _stored_sizes(pretrained)

    @abstractmethod
    def _new_model(self, *, load: bool) -> tuple[nn.Module, list[str]]:
        """The library's model, with the stored weights if `load`, and the names of its head's modules."""

    @abstractmethod
    def _enable_checkpointing(self, model: nn.Module) -> None: ...

    @abstractmethod
    def _transform(self, image: Image.Image) -> torch.Tensor: ...

    @contextmanager
    def explained(self, problem: str, advice: str = "") -> Iterator[None]:
        """The libraries raise many kinds of error on files that they cannot use."""
        try:
            yield
        except InputError:
            raise
        except Exception as error:
            if is_out_of_memory(error):
                raise InputError(f"{self.what} does not fit in memory. Choose a smaller model.") from None
            cause = " ".join(describe(error).split())[:300].rstrip(".")
            raise InputError(f"{self.what} {problem}: {cause}. {advice}".strip()) from None

    @property
    def has_batch_norm(self) -> bool:
        return any(name.endswith("running_mean") for name in self.stored_sizes)

    def check_trainable(self) -> None:
        """Refuse what would otherwise fail only in the first round."""
        each = self.dtype.itemsize if self.keys.lora_rank else BYTES_TO_TRAIN_A_VALUE
        self.pretrained.check_memory(each * sum(self.stored_sizes.values()))
        if self.channels not in (1, 3):
            raise InputError(f"{self.what} takes {self.channels} channels, and pictures have one or three.")
        with self.explained("cannot prepare a picture"):
            wide, tall = (self.prepare(Image.new("RGB", size)) for size in ((96, 48), (48, 64)))
        if wide.shape != tall.shape:
            raise InputError(
                f"{self.what} does not bring pictures to one size, so they cannot share a batch. Give its "
                "preprocessor_config.json a size with a height and a width."
            )
        if self.keys.image_size or self.keys.lora_rank:
            self._try_changes(wide[None])

    def prepared_picture(self) -> list[float]:
        """What `prepare` makes of a fixed picture: the shape, then the means of 4×4 areas of each channel."""
        with self.explained("cannot prepare a picture"):
            sample = self.prepare(Image.radial_gradient("L").resize((320, 240)).convert("RGB")).float()
        means = nn.functional.adaptive_avg_pool2d(sample, 4).flatten().tolist()
        return [*sample.shape, *(round(mean, 4) for mean in means)]

    def check_prepares(self, masters: list[float]) -> None:
        """Compare with the master's `prepared_picture`, allowing for how versions of a library round."""
        ours = self.prepared_picture()
        if len(ours) != len(masters) or math.dist(ours, masters) > 0.01 * math.hypot(*masters[3:]):
            raise Shareable(
                "this copy of task.pretrained scales or crops pictures otherwise than the run's. "
                "Give it the config.json and preprocessor_config.json that the master began with."
            )

    def _try_changes(self, images: torch.Tensor) -> None:
        """Only running a model tells whether it takes another size, or adapters in place of its layers."""
        size = self.keys.image_size
        problem = (f"does not take a task.image_size of {size}", "Leave the key out.")
        with torch.no_grad():
            with self.explained(*problem) if size else self.explained("cannot be built"):
                model, head = self._new_model(load=False)
                self.logits(model.eval(), images)
            if self.keys.lora_rank:
                with self.explained("does not run with peft's adapters", "Remove task.lora_rank."):
                    self.logits(add_lora(model, self.keys.lora_rank, also_train=head).eval(), images)

    def build(self) -> nn.Module:
        self.pretrained.check_memory(self.dtype.itemsize * sum(self.stored_sizes.values()))
        with self.explained(
            "cannot be loaded", "Try it without task.image_size." if self.keys.image_size else ""
        ):
            model, head = self._new_model(load=self.pretrained.has_weights)
        if self.keys.gradient_checkpointing:
            with self.explained("has no gradient checkpointing", "Remove task.gradient_checkpointing."):
                self._enable_checkpointing(model)
        if self.keys.lora_rank:
            model = add_lora(model, self.keys.lora_rank, also_train=head)
        return model.train()

    def prepare(self, image: Image.Image) -> torch.Tensor:
        return self._transform(image.convert("L") if self.channels == 1 else image)

    def logits(self, model: nn.Module, images: torch.Tensor) -> torch.Tensor:
        output = model(images.to(self.dtype))
        logits: torch.Tensor = getattr(output, "logits", output)
        return logits.float()

    def _name_base(self, model: nn.Module) -> None:
        """Let the adapters' config say what they were trained on, not where this machine keeps it."""
        for config in getattr(model, "peft_config", {}).values():
            config.base_model_name_or_path, config.revision = self.pretrained.source, self.pretrained.revision


def _stored_sizes(pretrained: Pretrained) -> dict[str, int]:
    """The number of values in each tensor, from the files' headers."""
    sizes: dict[str, int] = {}
    for name in weight_files(pretrained.name, pretrained.folder) if pretrained.has_weights else []:
        with safe_open(Path(pretrained.folder, name), "pt") as file:
            sizes |= {key: math.prod(file.get_slice(key).get_shape()) for key in file.keys()}  # noqa: SIM118
    return sizes
