"""Find objects in a picture, and draw them on it."""

import colorsys
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

import torch
from PIL import Image, ImageDraw, ImageFont

from ...common.text import printable
from ..images import to_tensor


class Detection(NamedTuple):
    """One object that a detector found in an image."""

    label: int
    name: str
    score: float
    box: tuple[float, float, float, float]  # left, top, right, bottom


@torch.no_grad()
def detect(model: torch.nn.Module, image: Image.Image, classes: Sequence[str]) -> list[Detection]:
    """Run the detector on one image. The highest score comes first."""
    (found,) = model([to_tensor(image).to(next(model.parameters()).device) / 255])
    rows = zip(*(found[key].tolist() for key in ("labels", "scores", "boxes")), strict=True)
    detections = [Detection(label, classes[label - 1], score, tuple(box)) for label, score, box in rows]
    return sorted(detections, key=lambda detection: -detection.score)


def _colour(label: int) -> tuple[int, ...]:
    """Steps of the golden ratio keep any number of hues apart."""
    return tuple(round(255 * part) for part in colorsys.hsv_to_rgb(label * 0.618 % 1, 0.9, 0.7))


def _ascii_name(found: Detection) -> str:
    """The font that comes with Pillow has only ASCII: accents go, and other scripts become a number."""
    bare = "".join(c for c in unicodedata.normalize("NFKD", found.name) if not unicodedata.combining(c))
    return printable(bare, 40) if bare.isascii() else f"class {found.label}"


def draw(image: Image.Image, detections: Sequence[Detection]) -> Image.Image:
    """Return a copy with the boxes and captions drawn on it, the highest score on top."""
    image = image.copy()
    pen, unit = ImageDraw.Draw(image), max(1, round(max(image.size) / 400))
    font = ImageFont.load_default(size=max(11, 7 * unit))
    for found in sorted(detections, key=lambda found: found.score):
        colour, caption = _colour(found.label), f"{_ascii_name(found)} {found.score:.2f}"
        pen.rectangle(found.box, outline=colour, width=unit)
        _, _, width, height = pen.textbbox((2, 2), caption, font)
        left, top = max(0, min(found.box[0], image.width - width - 2)), max(0, found.box[1] - height)
        pen.rectangle((left, top, left + width + 2, top + height), fill=colour)
        pen.text((left + 2, top), caption, fill="white", font=font)
    return image
