"""torchvision's detectors, built the same way whatever weights they will get."""

from dataclasses import dataclass
from typing import Annotated, Any, Literal

import torch
from torch import nn
from torch.utils._pytree import tree_map_only
from torchvision.models import get_model
from torchvision.ops import FrozenBatchNorm2d

from ...common.fields import Word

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
# torchvision gives anchors, proposals and even the true boxes the type of these parts' outputs. In bfloat16,
# coordinates above 512 are 4 pixels apart, so a small box loses its width and the loss takes the log of 0.
FLOAT32_OUTPUTS = ("backbone", "head", "rpn.head", "roi_heads.box_predictor")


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
    for key, part in model.named_modules():
        if key in FLOAT32_OUTPUTS:
            part.register_forward_hook(_as_float32)
    return model


def _as_float32(module: nn.Module, inputs: Any, outputs: Any) -> Any:
    return tree_map_only(torch.Tensor, torch.Tensor.float, outputs)
