"""torchvision's detectors, built the same way whatever weights they will get."""

import re
from dataclasses import dataclass
from typing import Annotated, Any, Literal

from torch import nn
from torchvision.models import get_model
from torchvision.ops import FrozenBatchNorm2d

from ...common.fields import Word
from ..weights import Tensors

Name = Annotated[Literal["ssdlite", "fasterrcnn_mobilenet", "fasterrcnn_resnet50"], Word]


@dataclass(frozen=True)
class Detector:
    """One choice of `task.model`: torchvision's names for the model and for its two sets of weights."""

    builder: str
    coco: str
    imagenet: str


MOBILENET = "MobileNet_V3_Large_Weights.IMAGENET1K_V1"
DETECTORS = {
    "ssdlite": Detector(
        "ssdlite320_mobilenet_v3_large", "SSDLite320_MobileNet_V3_Large_Weights.COCO_V1", MOBILENET
    ),
    "fasterrcnn_mobilenet": Detector(
        "fasterrcnn_mobilenet_v3_large_fpn", "FasterRCNN_MobileNet_V3_Large_FPN_Weights.COCO_V1", MOBILENET
    ),
    "fasterrcnn_resnet50": Detector(
        "fasterrcnn_resnet50_fpn", "FasterRCNN_ResNet50_FPN_Weights.COCO_V1", "ResNet50_Weights.IMAGENET1K_V1"
    ),
}


def build_detector(name: str, classes: int, image_size: int | None, frozen_norm: bool) -> nn.Module:
    """Build it untrained: torchvision's `weights` arguments would change the tail and norm layers too."""
    sizes = {}
    if image_size and name != "ssdlite":
        sizes = {"min_size": image_size, "max_size": image_size * 5 // 3}
    model: nn.Module = get_model(
        DETECTORS[name].builder, weights=None, weights_backbone=None, num_classes=classes + 1, **sizes
    )
    if image_size and name == "ssdlite":  # its anchors are fractions of the image, so any size will do
        transform: Any = model.transform
        transform.fixed_size = (image_size, image_size)
    for parent in list(model.modules()) if frozen_norm else []:
        for key, child in parent.named_children():
            if isinstance(child, nn.BatchNorm2d):
                setattr(parent, key, FrozenBatchNorm2d(child.num_features, child.eps))
    return model


def as_detector_weights(name: str, tensors: Tensors) -> Tensors:
    """Rename a classifier's or an older detector's weights to the names of this detector's layers."""
    if any(key.startswith("backbone.") for key in tensors):
        return {_current_name(key): value for key, value in tensors.items()}
    head = ("classifier.", "fc.")
    return {_backbone_name(name, key): value for key, value in tensors.items() if not key.startswith(head)}


def _current_name(key: str) -> str:
    """torchvision's own COCO files are older than its renaming of these layers."""
    key = re.sub(r"(fpn\.(?:inner|layer)_blocks\.\d+)\.(weight|bias)$", r"\1.0.\2", key)
    return re.sub(r"^rpn\.head\.conv\.(weight|bias)$", r"rpn.head.conv.0.0.\1", key)


def _backbone_name(name: str, key: str) -> str:
    match = re.fullmatch(r"features\.(\d+)\.(.*)", key)
    if name != "ssdlite" or not match:
        return f"backbone.body.{key.removeprefix('features.')}"
    # SSDlite cuts MobileNet in two inside block 13, after that block's first layer.
    block, rest = int(match[1]), match[2]
    if block < 13 or (rest.startswith("block.0.") and block == 13):
        return f"backbone.features.0.{block}.{rest.removeprefix('block.0.') if block == 13 else rest}"
    return f"backbone.features.1.{block - 13}.{rest.removeprefix('block.') if block == 13 else rest}"
