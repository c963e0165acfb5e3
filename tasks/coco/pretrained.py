"""Start a detector from the weights of a detector or of a classifier."""

import re
from pathlib import Path
from typing import Any

import torch
from torch import nn
from torchvision.ops import FrozenBatchNorm2d

from ..data import locate
from ..weights import Tensors, download_weights, is_copy_of, load_matching, read_weights
from .detectors import DETECTORS

# The starts of tensors' names, in SSDlite and in Faster R-CNN.
CLASS_HEAD = ("head.classification_head.", "roi_heads.box_predictor.")
DETECTION_HEAD = ("head.", "rpn.", "roi_heads.")
ADDED_TO_BACKBONE = ("backbone.extra.", "backbone.fpn.")
SSDLITE_TAIL = "backbone.features.1."  # half as wide as these blocks of the MobileNet classifier


def load_pretrained(model: nn.Module, name: str, weights: str, root: Path | None) -> None:
    """`weights` is "coco", "imagenet" or a path."""
    detector, path = DETECTORS[name], None
    if weights.lower() in ("coco", "imagenet"):
        tensors = download_weights(getattr(detector, weights.lower()))
    else:
        path = locate(weights, "weights", root)
        tensors = read_weights(path)
    renamed = _as_detector_weights(name, tensors)
    if renamed.keys() & model.state_dict().keys():  # or else the error should quote the file's own names
        tensors = renamed
    load_matching(model, tensors, f'task.weights "{weights}"', _may_start_fresh(tensors))
    if name == "fasterrcnn_resnet50":
        is_coco = is_copy_of(path, detector.coco) if path else weights.lower() == "coco"
        if is_coco:
            _cancel_epsilon(model)


def _may_start_fresh(tensors: Tensors) -> tuple[str, ...]:
    """The head: for a detector's file what depends on the classes, and else all that follows the backbone."""
    if any(key.startswith(DETECTION_HEAD) for key in tensors):
        return CLASS_HEAD
    if any(key.startswith(ADDED_TO_BACKBONE) for key in tensors):
        return DETECTION_HEAD
    return (*DETECTION_HEAD, *ADDED_TO_BACKBONE, SSDLITE_TAIL)


@torch.no_grad()
def _cancel_epsilon(model: nn.Module) -> None:
    """Give the outputs of BatchNorm with ε = 0, which torchvision sets for its COCO weights of ResNet-50.

    w / √var = w′ / √(var + ε) for w′ = w · √((var + ε) / var). Tensors reach the workers and the saved model,
    and a layer's ε would not.
    """
    for layer in model.modules():
        if isinstance(layer, nn.BatchNorm2d | FrozenBatchNorm2d):
            norm: Any = layer
            variance = norm.running_var
            norm.weight *= torch.where(variance > 0, (variance + norm.eps).sqrt() / variance.sqrt(), 1)


def _as_detector_weights(name: str, tensors: Tensors) -> Tensors:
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
