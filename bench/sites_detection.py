"""Train a detector on BCCD at three sites that keep their data, and in one process on the pooled images.

The sites are unequal. The smallest has only pictures without platelets, does not list that category, and
numbers the other two otherwise. The master has the validation images alone. Both sides use
examples/coco.toml, so they see as many images, with the same optimizer and schedule.
"""

import argparse
import json
import random
import shutil
import statistics
from collections import Counter
from pathlib import Path

from processes import BENCH, Run
from workload import alone

from gradcode.training.config_file import load_config

CONFIG = BENCH.parent / "examples/coco.toml"
LACKED = "Platelets"
SMALL_PART, MIDDLE_PART = 0.2, 0.3  # of the training images


def deal(content: dict) -> dict[str, list[dict]]:
    """Each site's images. They are the same for every --seed, and together are the training set."""
    [lacked] = (category["id"] for category in content["categories"] if category["name"] == LACKED)
    showing = {box["image_id"] for box in content["annotations"] if box["category_id"] == lacked}
    images = random.Random(0).sample(content["images"], len(content["images"]))
    small = [image for image in images if image["id"] not in showing][: round(SMALL_PART * len(images))]
    rest, middle = [image for image in images if image not in small], round(MIDDLE_PART * len(images))
    return {"large": rest[middle:], "middle": rest[:middle], "small": small}


def write_part(source: Path, folder: Path, content: dict, images: list[dict], ids: dict[str, int]) -> dict:
    """These images and all their boxes, with the categories numbered by `ids`. Returns their counts."""
    names, kept = {c["id"]: c["name"] for c in content["categories"]}, {image["id"] for image in images}
    boxes = [box for box in content["annotations"] if box["image_id"] in kept]
    part = {
        "images": images,
        "annotations": [box | {"category_id": ids[names[box["category_id"]]]} for box in boxes],
        "categories": [{"id": key, "name": name} for name, key in ids.items()],
    }
    folder.mkdir(parents=True)
    (folder / "_annotations.coco.json").write_text(json.dumps(part))
    for image in images:
        shutil.copy(source / image["file_name"], folder)
    return {"images": len(images), **Counter(names[box["category_id"]] for box in boxes)}


def write_sites(data: Path, folder: Path) -> dict[str, dict]:
    """A folder for each site, and one for the master. Returns what each site holds."""
    train, val = (
        json.loads((data / f"annotations/instances_{s}.json").read_text()) for s in ("train", "val")
    )
    usual = {category["name"]: category["id"] for category in train["categories"]}
    others = [name for name in reversed(usual) if name != LACKED]
    renumbered = {name: key for key, name in enumerate(others, start=1)}
    write_part(data / "val", folder / "master/val", val, val["images"], usual)
    return {
        site: write_part(
            data / "train", folder / site / "train", train, images, renumbered if site == "small" else usual
        )
        for site, images in deal(train).items()
    }


def at_sites(data: Path, settings: list[str], keep: Path | None) -> dict:
    with Run() as run:
        held = write_sites(data, run.folder)
        local = [
            "cluster.data=local",
            f"cluster.min_workers={len(held)}",
            f"task.root={run.folder / 'master'}",
        ]
        master = run.master(*settings, *local, config=CONFIG)
        for site in held:
            run.worker(site, "--data-root", str(run.folder / site))
        run.finish(master)
        summary, rounds = run.summary(), run.rounds()
        if keep:
            shutil.copytree(run.folder / "run", keep)
    weights = ("samples", "due", "achieved")
    return {
        "held": held,
        "shards": [{key: round(shard[key], 3) for key in weights} for shard in summary["shards"].values()],
        **{key: summary[key] for key in ("rounds", "steps", "samples", "metrics")},
        "seconds": round(summary["seconds"]),
        "median_round_seconds": round(statistics.median(record["seconds"] for record in rounds), 3),
        "missed": {name: round(w["missed"] / w["rounds"], 2) for name, w in summary["workers"].items()},
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=Path("data/bccd"), metavar="DIR")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", choices=["sites", "pooled"])
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE", help="for both sides")
    parser.add_argument("--keep", type=Path, metavar="DIR", help="copy the sites' run folder here")
    options = parser.parse_args()
    settings = [f"train.seed={options.seed}", "train.eval_every=off", *options.set]
    result: dict = {"seed": options.seed}
    if options.only != "pooled":
        result["sites"] = at_sites(options.data, settings, options.keep)
    if options.only != "sites":
        result["pooled"] = alone(load_config(CONFIG, [*settings, f"task.root={options.data}"]))
    if not options.only:
        sites, pooled = (result[side]["metrics"]["AP50"] for side in ("sites", "pooled"))
        result["AP50_difference"] = round(sites - pooled, 4)
    print(json.dumps(result, indent=2))


if __name__ == "__main__":
    main()
