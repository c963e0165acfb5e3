"""Train different tasks on sound machines, and count the uploads that are set aside and the rollbacks.

Exits with 1 if there is any. `--set cluster.outlier_factor=30` shows how much room the default leaves.
"""

import argparse
import os
import subprocess
from dataclasses import dataclass
from pathlib import Path

from processes import BENCH, BIN, TESTS, Run

EXAMPLES = BENCH.parent / "examples"
DELAYS = ["0.002,0.004", "0.004,0.012", "0.01,0.04"]


@dataclass
class Case:
    settings: list[str]
    config: str | None = None  # in examples/
    task: str | None = None  # one that is not built in
    workers: int = 3
    sizes: str | None = None  # of shards of local data, split by label


def cases(data):
    fashion, bccd, plays = (
        f"task.root={data / name}" for name in ("fashion-mnist", "bccd", "tinyshakespeare")
    )
    lora = [
        "task.name=text",
        "task.eval_samples=8",
        "task.pretrained=distilbert/distilgpt2",
        "task.lora_rank=8",
        "task.context=32",
    ]
    return {
        "digits, far past a loss of 0, with overlap": Case(["train.rounds=3000", "train.max_lag=3"]),
        "digits, a lone worker and batches of 2": Case(
            ["train.rounds=2000", "train.batch_size=2", "train.lr=0.003"], workers=1
        ),
        "digits, loss spikes from Adam at a rate of 0.1": Case(
            ["train.rounds=1500", "train.optimizer=adam", "train.lr=0.1", "train.batch_size=16"]
        ),
        "convolutions, with local steps": Case(
            ["train.local_steps=4"], "own_task.toml", "own_task:ConvDigits"
        ),
        "a LightningModule": Case([], task="lightning_digits:build", workers=2),
        "Fashion-MNIST, with batch norm": Case([fashion, "train.rounds=300"], "classification.toml"),
        "Fashion-MNIST, sites with other classes": Case(
            [fashion, "task.model=mlp", "train.rounds=600"], "classification.toml", sizes="30,8,2"
        ),
        "detection on BCCD": Case(
            [bccd, "train.rounds=60", "train.batch_size=4", "train.eval_every=off"], "coco.toml", workers=2
        ),
        "GPT-2 from scratch": Case([plays, "train.rounds=150", "train.batch_size=8"], "text.toml", workers=2),
        "LoRA on DistilGPT2": Case([plays, *lora, "train.rounds=40", "train.batch_size=4"], workers=2),
        "regression, with error feedback": Case(
            ["train.rounds=1500", "coding.error_feedback=true", "train.lr=0.01"], task="toys:Regression"
        ),
    }


def train(case, more):
    """Returns the run's summary."""
    config, settings = case.config and EXAMPLES / case.config, [*case.settings, *more]
    env = {"PYTHONPATH": f"{EXAMPLES}{os.pathsep}{TESTS}"}
    with Run() as run:
        flags = [["--delay", delay] for delay in DELAYS[: case.workers]]
        if case.task:
            settings.append(f"task.name={case.task}")
            flags = [[*each, "--task", case.task] for each in flags]
        if case.sizes:
            shards, sets = run.folder / "shards", [word for each in settings for word in ("--set", each)]
            split = ["split", config, "--out", shards, "--sizes", case.sizes, "--by-label", *sets]
            subprocess.run([BIN / "gc-master", *split], check=True, capture_output=True)
            settings += ["cluster.data=local", f"task.root={shards / 'validation'}"]
            for each, shard in zip(flags, sorted(shards.glob("worker-*/*")), strict=True):
                each.extend(["--data-root", str(shard)])
        master = run.master(*settings, f"cluster.min_workers={case.workers}", config=config, env=env)
        for index, each in enumerate(flags):
            run.worker(f"worker-{index}", *each, env=env)
        run.finish(master)
        return run.summary()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=Path("data"))
    parser.add_argument("--only", default="", help="the runs whose names hold these words")
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    options, tripped = parser.parse_args(), 0
    print("| Run | Steps | Set aside | Rollbacks |\n|---|---|---|---|")
    for name, case in cases(options.data.resolve()).items():
        if options.only in name:
            summary = train(case, options.set)
            set_aside = sum(worker["set_aside"] for worker in summary["workers"].values())
            print(f"| {name} | {summary['steps']} | {set_aside} | {summary['rollbacks']} |", flush=True)
            tripped += set_aside + summary["rollbacks"]
    raise SystemExit(bool(tripped))


if __name__ == "__main__":
    main()
