"""Tiny data sets, written as the tools that people use would write them."""

import json

import numpy as np
from PIL import Image

SIZE = 64, 48
COLOURS = {0: (255, 0, 0), 7: (0, 255, 0), 90: (0, 0, 255)}
NAMES = {0: "red", 7: "grün", 90: "blue"}


def write_json(path, content, encoding="utf-8"):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(json.dumps(content, ensure_ascii=False), encoding=encoding)


def write_image(path, image, **options):
    path.parent.mkdir(parents=True, exist_ok=True)
    image.save(path, **options)


def squares(folder, count=6, prefix="", seed=0):
    """Writes black images with one coloured box each into the folder, and returns their COCO content."""
    rng = np.random.default_rng(seed)
    images, annotations = [], []
    for n in range(count):
        key, (x, y) = list(NAMES)[n % 3], map(int, rng.integers(2, 25, 2))
        image = Image.new("RGB", SIZE)
        image.paste(COLOURS[key], (x, y, x + 20, y + 16))
        write_image(folder / f"é {n}.png", image)
        images.append({"id": n, "file_name": f"{prefix}é {n}.png", "width": SIZE[0], "height": SIZE[1]})
        box = {
            "bbox": [x, y, 20, 16],
            "area": 320,
            "iscrowd": 0,
            "segmentation": [[x, y, x + 20, y, x, y + 16]],
        }
        annotations.append({"id": n, "image_id": n, "category_id": key, **box})
    categories = [{"id": key, "name": name} for key, name in NAMES.items()]
    return {
        "info": {},
        "licenses": [],
        "images": images,
        "annotations": annotations,
        "categories": categories,
    }


def coco_root(root, change=lambda content: None, encoding="utf-8"):
    """The official layout. `change` edits each split's content."""
    for seed, split in enumerate(("train2017", "val2017")):
        content = squares(root / split, seed=seed)
        change(content)
        write_json(root / f"annotations/instances_{split}.json", content, encoding)
    return root


def class_folders(root, count=8):
    for key, name in NAMES.items():
        for n in range(count):
            write_image(root / name / f"{n}.png", Image.new("RGB", (40 + n, 30), COLOURS[key]))
    return root
