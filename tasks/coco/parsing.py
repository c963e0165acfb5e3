"""Read one COCO file into plain values, accepting loose spellings such as "7" for the id 7."""

import gc
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from ...common.errors import InputError
from ...common.files import read_json
from ..data import canonical
from ..findings import Findings

Id = int | str
ISCROWD = dict.fromkeys(("0", "0.0", "false", "none", ""), False) | dict.fromkeys(("1", "1.0", "true"), True)


class Category(NamedTuple):
    """One entry of the file's "categories". `parent` is its supercategory."""

    id: Id
    name: str
    parent: str


class Picture(NamedTuple):
    """One entry of the file's "images". `size` is None if the file does not give it."""

    name: str
    size: tuple[int, int] | None


class Box(NamedTuple):
    """One usable entry of the file's "annotations", in pixels."""

    picture: int  # an index into `pictures`
    category: Id
    x: float
    y: float
    width: float
    height: float
    area: float
    crowd: bool
    number: int  # its place in the file


@dataclass(frozen=True)
class CocoFile:
    """The content of one annotation file. `malformed` counts the annotations that were dropped."""

    path: Path
    categories: list[Category]  # in the order of their ids
    pictures: list[Picture]
    boxes: list[Box]
    malformed: int


def _id(value: object) -> Id | None:
    """7, 7.0 and "7" are one id."""
    if type(value) is int:
        return value
    if isinstance(value, float):
        return int(value) if value.is_integer() else str(value)
    if not isinstance(value, str):
        return None
    text = value.strip()
    return int(text) if text.isascii() and text.removeprefix("-").isdigit() and len(text) < 40 else text


def _number(value: Any) -> float:
    """NaN for anything that is not a number."""
    try:
        return math.nan if isinstance(value, bool) else float(value)
    except (TypeError, ValueError, OverflowError):
        return math.nan


def _without_mask(item: dict[str, Any]) -> dict[str, Any]:
    """Outlines are most of a file, so they are dropped as it is read. One may stand in for a box."""
    outlines = item.pop("segmentation", None)
    if outlines and not item.get("bbox") and isinstance(outlines, list):
        polygons = [outline if isinstance(outline, list) else [outline] for outline in outlines]
        values = [_number(value) for polygon in polygons for value in polygon]
        xs, ys = values[0::2], values[1::2]
        if xs and len(xs) == len(ys) and math.isfinite(sum(values)):
            item["bbox"] = [min(xs), min(ys), max(xs) - min(xs), max(ys) - min(ys)]
    return item


def parse(path: Path, findings: Findings) -> CocoFile:
    collecting = gc.isenabled()
    gc.disable()  # it would scan the millions of new objects again and again
    try:
        return _parse(path, read_json(path, _without_mask), findings)
    finally:
        if collecting:
            gc.enable()


def annotation_kinds(path: Path) -> set[str]:
    """Which of "bbox", "segmentation" and "keypoints" some annotation in the file has."""
    kinds: set[str] = set()

    def note(item: dict[str, Any]) -> None:  # returns nothing, so that no object is kept
        if "image_id" in item:
            kinds.update(key for key in ("bbox", "segmentation", "keypoints") if item.get(key))

    read_json(path, note)
    return kinds


def _items(path: Path, content: dict[str, Any], key: str) -> list[dict[str, Any]]:
    items = content.get(key) or []
    if not isinstance(items, list) or not all(isinstance(item, dict) for item in items):
        raise InputError(f'{path}: "{key}" must be a list of objects.')
    return items


def _parse(path: Path, content: object, findings: Findings) -> CocoFile:
    if not isinstance(content, dict) or not content.get("images"):
        raise InputError(f'{path} is not a COCO file: it has no list of "images". Export the data as COCO.')
    pictures, index_by_id = _pictures(path, _items(path, content, "images"))
    annotations = _items(path, content, "annotations")
    categories = _categories(path, _items(path, content, "categories") or _implied_categories(annotations))
    boxes = []
    for number, item in enumerate(annotations):
        picture = index_by_id.get(_id(item.get("image_id")))
        category, bbox = _id(item.get("category_id")), item.get("bbox")
        values = [_number(value) for value in bbox] if isinstance(bbox, list) else []
        crowd = ISCROWD.get(str(item.get("iscrowd")).strip().lower())
        if picture is None:
            fault = "an image that the file does not list"
        elif category is None or category not in categories:
            fault = "a category that the file does not list"
        elif len(values) != 4 or not math.isfinite(sum(values)):
            fault = "no bbox of four numbers"
        elif crowd is None:
            fault = "an iscrowd that is neither 0 nor 1"
        else:
            x, y, width, height = _upright(values, item.get("attributes"))
            stated_area = _number(item.get("area"))
            area = stated_area if 0 < stated_area < math.inf else width * height
            boxes.append(Box(picture, category, x, y, width, height, area, crowd, number))
            continue
        findings.note(f"{path}: dropped annotations with {fault}", f"annotations[{number}]")
    ordered = sorted(categories.values(), key=lambda category: (isinstance(category.id, str), category.id))
    return CocoFile(path, ordered, pictures, boxes, len(annotations) - len(boxes))


def _upright(box: list[float], attributes: object) -> list[float]:
    """CVAT gives a rotated box as the unrotated one and an angle. This is the upright box around it."""
    degrees = _number(attributes.get("rotation")) if isinstance(attributes, dict) else 0.0
    if not degrees or not math.isfinite(degrees):
        return box
    x, y, width, height = box
    cos, sin = abs(math.cos(math.radians(degrees))), abs(math.sin(math.radians(degrees)))
    across, down = width * cos + height * sin, width * sin + height * cos
    return [x + (width - across) / 2, y + (height - down) / 2, across, down]


def _pictures(path: Path, items: list[dict[str, Any]]) -> tuple[list[Picture], dict[Id | None, int]]:
    pictures: list[Picture] = []
    index_by_id: dict[Id | None, int] = {}
    for number, item in enumerate(items):
        key, name = _id(item.get("id")), item.get("file_name") or item.get("filename") or item.get("coco_url")
        if key is None or not isinstance(name, str) or "\0" in name:
            raise InputError(f'{path}: images[{number}] needs an "id" and a "file_name".')
        if key in index_by_id:
            earlier = pictures[index_by_id[key]].name
            if earlier != name.strip():
                raise InputError(f'{path}: "{earlier}" and "{name}" both have the image id {key}.')
            continue
        width, height = _number(item.get("width")), _number(item.get("height"))
        known = 1 <= width < 2**31 and 1 <= height < 2**31
        index_by_id[key] = len(pictures)
        pictures.append(Picture(name.strip(), (round(width), round(height)) if known else None))
    return pictures, index_by_id


def _implied_categories(annotations: list[dict[str, Any]]) -> list[dict[str, Any]]:
    return [{"id": key} for key in {_id(item.get("category_id")) for item in annotations} - {None}]


def _categories(path: Path, items: list[dict[str, Any]]) -> dict[Id, Category]:
    categories: dict[Id, Category] = {}
    for number, item in enumerate(items):
        key = _id(item.get("id"))
        if key is None:
            raise InputError(f'{path}: categories[{number}] has no "id".')
        name, parent = (canonical(str(item.get(field) or "")).strip() for field in ("name", "supercategory"))
        first = categories.setdefault(key, Category(key, name or str(key), parent))
        if first.name != (name or str(key)):
            raise InputError(f'{path}: "{first.name}" and "{name}" both have the category id {key}.')
    return categories
