"""COCO's average precision, by pycocotools."""

import contextlib
import io
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import torch
from pycocotools.coco import COCO
from pycocotools.cocoeval import COCOeval

from .split import Split

MAX_DETECTIONS = 100  # for each image and class, as COCO has it; more if an image has more such boxes


def score(split: Split, detections: Mapping[int, Mapping[str, torch.Tensor]]) -> dict[str, float | None]:
    """`detections` has `boxes`, `labels` and `scores` by image index. A size that no box has scores None."""
    truth, found, max_detections = [], [], MAX_DETECTIONS
    for index, detected in detections.items():
        rows = split.boxes(index)
        max_detections = max(max_detections, int(np.bincount(rows["label"], minlength=1).max()))
        truth += [
            _entry(index, row["label"], row["box"], area=float(row["area"]), iscrowd=int(row["crowd"]))
            for row in rows
        ]
        columns = (detected[key].tolist() for key in ("labels", "boxes", "scores"))
        found += [_entry(index, label, box, score=value) for label, box, value in zip(*columns, strict=True)]
    labels = sorted({entry["category_id"] for entry in truth})
    with contextlib.redirect_stdout(io.StringIO()):  # it prints its progress
        expected, actual = _indexed(truth, detections, labels), _indexed(found, detections, labels)
        evaluation = COCOeval(expected, actual, "bbox")
        evaluation.params.maxDets = [max_detections]
        evaluation.evaluate()
        evaluation.accumulate()
    precision = evaluation.eval["precision"][..., 0]  # (overlap, recall, class, size); −1 if there is no box
    parts = {"AP": precision[..., 0], "AP50": precision[0, ..., 0], "AP75": precision[5, ..., 0]}
    parts |= {f"AP_{size}": precision[..., i] for i, size in enumerate(("small", "medium", "large"), start=1)}
    return {
        name: round(float(part[part >= 0].mean()), 6) if (part >= 0).any() else None
        for name, part in parts.items()
    }


def _entry(image: int, label: int, box: Iterable[float], **more: float) -> dict[str, Any]:
    left, top, right, bottom = map(float, box)
    width, height = right - left, bottom - top
    bbox = [left, top, width, height]
    return {"image_id": image, "category_id": int(label), "bbox": bbox, "area": width * height, **more}


def _indexed(entries: list[dict[str, Any]], images: Iterable[int], labels: list[int]) -> Any:
    """With our own ids, from 1: pycocotools takes 0 for "unmatched", and confuses repeated ones."""
    coco = COCO()
    coco.dataset = {
        "images": [{"id": image} for image in images],
        "categories": [{"id": label} for label in labels],
        "annotations": [{**entry, "id": number} for number, entry in enumerate(entries, start=1)],
    }
    coco.createIndex()
    return coco
