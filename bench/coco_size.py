"""Time and memory to load generated annotations of up to full COCO's size: 118,287 images and 860,000 boxes.

Each size loads in a fresh process, and so does pycocotools on the same file, for comparison. The outlines are
as long as COCO's, and every image is an empty file, which is looked up but not opened.
"""

import json
import random
import subprocess
import sys
import tempfile
from pathlib import Path

IMAGES, BOXES = 118_287, 860_000
MEASURE = """
import sys, time
from pycocotools.coco import COCO
from gradcode.tasks.coco.task import Coco
def megabytes(field):
    return int(open("/proc/self/status").read().split(field + ":")[1].split()[0]) * 1024 / 1e6
before, began = megabytes("VmRSS"), time.monotonic()
loaded = {}
print(time.monotonic() - began, megabytes("VmHWM") - before, megabytes("VmRSS") - before)
"""
LOADERS = {
    "gradcode": "Coco(root=sys.argv[1]); loaded.findings.raise_errors()",
    "pycocotools": "COCO(sys.argv[1] + '/annotations/instances_train2017.json')",
}


def generate(root: Path, images: int, boxes: int) -> Path:
    rng = random.Random(0)
    (root / "train2017").mkdir()
    (root / "annotations").mkdir()
    pictures = [
        {"id": 5 * n, "file_name": f"{5 * n:012}.jpg", "width": 640, "height": 480} for n in range(images)
    ]
    for picture in pictures:
        (root / "train2017" / picture["file_name"]).touch()
    outlines = [
        [[round(rng.uniform(0, 480), 2) for _ in range(rng.randrange(8, 90, 2))]] for _ in range(1000)
    ]
    annotations = [
        {
            "id": n,
            "image_id": 5 * rng.randrange(images),
            "category_id": rng.randrange(1, 81),
            "bbox": [round(rng.uniform(1, 240), 2) for _ in range(4)],
            "area": rng.uniform(1, 9999),
            "iscrowd": int(n % 100 == 0),
            "segmentation": rng.choice(outlines),
        }
        for n in range(boxes)
    ]
    categories = [{"id": n, "name": f"class {n}"} for n in range(1, 81)]
    path = root / "annotations/instances_train2017.json"
    path.write_text(json.dumps({"images": pictures, "annotations": annotations, "categories": categories}))
    return path


def main() -> None:
    print("  images    boxes  file MB  loader        seconds  peak MB  kept MB")
    for part in (4, 2, 1):
        with tempfile.TemporaryDirectory() as root:
            size = generate(Path(root), IMAGES // part, BOXES // part).stat().st_size / 1e6
            for name, load in LOADERS.items():
                ran = subprocess.run(
                    [sys.executable, "-c", MEASURE.format(load), root], capture_output=True, check=True
                )
                seconds, peak, kept = map(float, ran.stdout.split()[-3:])
                counts = f"{IMAGES // part:8} {BOXES // part:8} {size:8.0f}"
                print(f"{counts}  {name:12} {seconds:8.1f} {peak:8.0f} {kept:8.0f}", flush=True)


if __name__ == "__main__":
    main()
