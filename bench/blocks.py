"""What do blocks with widths of their own gain, on real gradients from the middle of training?

    python bench/blocks.py [--data DIR] [--steps N]

Each model trains for N steps of a schedule twice as long, and its next four gradients are encoded.
"""

import argparse
from pathlib import Path

import numpy as np
import torch

from gradcode.codec.rotated import Rotated
from gradcode.tasks.loading import load_task

MODELS = {
    "MobileNetV3-Large": ("classification", "fashion-mnist", {"model": "mobilenet_v3", "image_size": 32}, 32),
    "GPT-2 mini": ("text", "tinyshakespeare", {"model": "mini"}, 8),
}
CODECS = {"equal widths": Rotated(1), "at least half the mean": Rotated(0.5), "free": Rotated(0)}


def gradients(task, batch, steps):
    torch.manual_seed(0)
    model, data, rng = task.model(), task.dataset(), np.random.default_rng(0)
    optimizer = torch.optim.Adam(model.parameters(), 0.001)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 2 * steps)
    for step in range(steps + 4):
        optimizer.zero_grad()
        loss = task.loss(model, task.collate([data[int(i)] for i in rng.integers(len(data), size=batch)]))
        loss.backward()
        if step >= steps:
            yield torch.cat([p.grad.ravel() for p in model.parameters()]).numpy(), loss.item()
        optimizer.step()
        schedule.step()


def error(codec, x):
    return np.square(codec.decode(codec.encode(x, 2, seed=0)) - x).sum() / np.square(x).sum()


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument(
        "--data", type=Path, default=Path("data"), help="holds fashion-mnist and tinyshakespeare"
    )
    parser.add_argument("--steps", type=int, default=300)
    options = parser.parse_args()
    for name, (kind, folder, keys, batch) in MODELS.items():
        task = load_task(kind, {"root": str(options.data / folder), **keys})
        found, losses = zip(*gradients(task, batch, options.steps), strict=True)
        errors = (
            f"{label} {np.mean([error(codec, x) for x in found]):.4f}" for label, codec in CODECS.items()
        )
        print(
            f"{name}, {found[0].size:,} values, loss {np.mean(losses):.2f}. Error at 2 bits:",
            ", ".join(errors),
        )


if __name__ == "__main__":
    main()
