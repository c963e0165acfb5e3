"""Open any photo as upright RGB, and crop it at random."""

import math
from pathlib import Path

import numpy as np
import torch
from PIL import ExifTags, Image, ImageOps, UnidentifiedImageError

from ..common.errors import describe
from .data import Unreadable

# No EPS, which Pillow would hand to Ghostscript.
FORMATS = ["JPEG", "PNG", "BMP", "GIF", "TIFF", "WEBP", "PPM"]
SUFFIXES = {".jpg", ".jpeg", ".jfif", ".png", ".bmp", ".gif", ".tif", ".tiff", ".webp", ".ppm", ".pgm"}
Size = tuple[int, int]  # width, height


def _unreadable(path: Path, error: Exception) -> Unreadable:
    if isinstance(error, UnidentifiedImageError):
        return Unreadable(f"{path} is not an image of a known format.")
    return Unreadable(f"{path} cannot be read: {getattr(error, 'strerror', None) or describe(error)}.")


def _upright_size(image: Image.Image) -> Size:
    quarter_turn = image.getexif().get(ExifTags.Base.Orientation) in (5, 6, 7, 8)
    return (image.height, image.width) if quarter_turn else image.size


def image_size(path: Path) -> Size:
    """The upright size, read from the header alone."""
    try:
        with Image.open(path, formats=FORMATS) as image:
            return _upright_size(image)
    except Exception as error:
        raise _unreadable(path, error) from None


def open_rgb(path: Path, annotated: Size | None = None) -> Image.Image:
    """EXIF orientation is applied, unless the annotated size shows that the labelling tool ignored it."""
    try:
        with Image.open(path, formats=FORMATS) as stored:
            stored.load()
            as_stored = annotated == stored.size != _upright_size(stored)
            image = _to_rgb(stored if as_stored else ImageOps.exif_transpose(stored))
    except Exception as error:  # Pillow raises many kinds on a damaged file
        raise _unreadable(path, error) from None
    if annotated and image.size != annotated:
        found, wanted = ("×".join(map(str, size)) for size in (image.size, annotated))
        raise Unreadable(f"{path} is {found}, and its annotation says {wanted}.")
    return image


def _to_rgb(image: Image.Image) -> Image.Image:
    if image.mode == "F":
        raise ValueError("floating-point pixels have no fixed range")
    if image.mode.startswith("I"):  # 16 bits, which `convert` would clip to white
        image = Image.fromarray((np.asarray(image) / 257).round().clip(0, 255).astype(np.uint8))
    if image.has_transparency_data:
        image = Image.alpha_composite(Image.new("RGBA", image.size, "white"), image.convert("RGBA"))
    return image.convert("RGB")


def to_tensor(image: Image.Image) -> torch.Tensor:
    """uint8, (3, height, width)."""
    return torch.from_numpy(np.array(image)).permute(2, 0, 1).contiguous()


def random_crop(
    size: Size, rng: np.random.Generator, *, min_area: float, max_stretch: float
) -> tuple[int, int, int, int]:
    """Return the left, top, right and bottom of a random window. `min_area` is a fraction of the image."""
    area, stretch = rng.uniform(min_area, 1), max_stretch ** rng.uniform(-1, 1)
    width = min(size[0], max(1, round(size[0] * math.sqrt(area * stretch))))
    height = min(size[1], max(1, round(size[1] * math.sqrt(area / stretch))))
    left, top = int(rng.integers(size[0] - width + 1)), int(rng.integers(size[1] - height + 1))
    return left, top, left + width, top + height
