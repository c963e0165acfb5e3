"""Does a ResNet-18 that two workers fine-tune end where a plain timm script ends?

    python bench/image_fine_tuning.py data/fashion-mnist

Both start from the hub's weights, and train on Fashion-MNIST written as a folder of PNG files for each class.
The export is then scored in a process that cannot import gradcode.
"""

import argparse
import json
import subprocess
import sys
from pathlib import Path

import timm
import torch
from PIL import Image
from processes import BIN, Run
from torch.nn import functional
from torch.utils.data import DataLoader, RandomSampler
from torchvision.datasets import ImageFolder

from gradcode.tasks.idx import find_idx

MODEL, BATCH, RATE = "timm/resnet18.a1_in1k", 64, 1e-3
CLASSES = ["t-shirt", "trouser", "pullover", "dress", "coat", "sandal", "shirt", "sneaker", "bag", "boot"]

SCORE_EXPORT = """
import sys
sys.modules["gradcode"] = None
import torch, torchvision
{opening_line}
transform = timm.data.create_transform(**timm.data.resolve_model_data_config(model))
pictures = torchvision.datasets.ImageFolder(sys.argv[1], transform)
assert model.pretrained_cfg["label_names"] == pictures.classes
with torch.no_grad():
    batches = torch.utils.data.DataLoader(pictures, 64)
    print(sum(int((model.eval()(x).argmax(1) == y).sum()) for x, y in batches) / len(pictures))
"""


def write_pictures(source: Path, root: Path, train: int, val: int) -> None:
    for split, name, count in (("train", "train", train), ("t10k", "val", val)):
        stored = find_idx(source, split)
        for index in range(count):
            pixels, label = stored[index]
            folder = root / name / CLASSES[label]
            folder.mkdir(parents=True, exist_ok=True)
            Image.fromarray(pixels[0].numpy()).save(folder / f"{index}.png")


def plain_script(root: Path, size: int, rounds: int, seed: int) -> dict[str, float]:
    """One process, with nothing of gradcode. It draws with replacement, as a run does."""
    torch.manual_seed(seed)
    model = timm.create_model(f"hf-hub:{MODEL}", pretrained=True, num_classes=len(CLASSES))
    preprocessing = timm.data.resolve_model_data_config(model) | {"input_size": (3, size, size)}
    transform = timm.data.create_transform(**preprocessing)
    train, val = (ImageFolder(root / name, transform) for name in ("train", "val"))
    optimizer = torch.optim.AdamW(model.parameters(), RATE)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, rounds)
    for images, labels in DataLoader(train, BATCH, sampler=RandomSampler(train, True, rounds * BATCH)):
        optimizer.zero_grad()
        functional.cross_entropy(model(images), labels).backward()
        optimizer.step()
        schedule.step()
    with torch.no_grad():
        logits = torch.cat([model.eval()(images) for images, _ in DataLoader(val, 64)])
    labels = torch.tensor(val.targets)
    accuracy, loss = (logits.argmax(1) == labels).float().mean(), functional.cross_entropy(logits, labels)
    return {"accuracy": float(accuracy), "loss": float(loss)}


def two_workers(run: Run, root: Path, size: int, rounds: int, seed: int, *more: str) -> dict[str, float]:
    """The optimizer, its rate, the schedule and the batch are the task's defaults."""
    master = run.master(
        *("task.name=classification", f"task.root={root}", f"task.pretrained={MODEL}"),
        *(f"task.image_size={size}", "task.augment=false"),
        *(f"train.rounds={rounds}", f"train.seed={seed}", "train.eval_every=off"),
        *("cluster.min_workers=2", "cluster.sideline=false", *more),
    )
    for name in ("a", "b"):
        run.worker(name)
    run.finish(master)
    return run.summary()["metrics"]


def score_export(run: Run, root: Path) -> float:
    command = [BIN / "gc-master", "export", run.folder / "run", "--out", run.folder / "export"]
    line = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout
    script = [sys.executable, "-c", SCORE_EXPORT.format(opening_line=line), root / "val"]
    return float(subprocess.run(script, stdout=subprocess.PIPE, check=True).stdout)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of Fashion-MNIST's IDX files")
    for flag, default in {"train": 2400, "val": 2000, "size": 48, "rounds": 150, "seed": 0}.items():
        parser.add_argument(f"--{flag}", type=int, default=default)
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE", help="for the run")
    flags = parser.parse_args()
    torch.set_num_threads(1)
    with Run() as run:
        root = run.folder / "pictures"
        write_pictures(flags.data, root, flags.train, flags.val)
        cluster = two_workers(run, root, flags.size, flags.rounds, flags.seed, *flags.set)
        plain = plain_script(root, flags.size, flags.rounds, flags.seed)
        result = {
            "one process": plain,
            "two workers": cluster,
            "gap in accuracy": cluster["accuracy"] / plain["accuracy"] - 1,
            "accuracy of the export": score_export(run, root),
        }
    print(json.dumps(result, indent=2))


if __name__ == "__main__":
    main()
