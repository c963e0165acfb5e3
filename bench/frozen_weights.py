"""What a LoRA run sends and stores when a worker, and then the master, are killed and restarted."""

import argparse
import json
import time
from pathlib import Path

from processes import Relay, Run


def wait_for_round(run, master, number, name):
    """Until a round from this one on has counted an upload of that worker."""
    while True:
        if master.poll() is not None:
            raise SystemExit(f"the master ended early:\n{run.log('master')[-3000:]}")
        records = run.rounds() if (run.folder / "run/rounds.jsonl").exists() else []
        if any(w["name"] == name and w["samples"] for each in records[number - 1 :] for w in each["workers"]):
            return records[-1]["round"]
        time.sleep(0.2)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("root", type=Path, help="the text to train on")
    parser.add_argument("--pretrained", default="distilbert/distilgpt2")
    options = parser.parse_args()
    settings = ["task.name=text", f"task.root={options.root}", f"task.pretrained={options.pretrained}"]
    settings += ["task.lora_rank=8", "task.context=64", "task.eval_samples=32", "train.eval_every=off"]
    settings += ["train.rounds=40", "train.batch_size=8", "train.checkpoint_every=5"]
    settings += ["cluster.min_workers=2", "cluster.sideline=false"]
    with Run() as run, Relay(run.address) as a, Relay(run.address) as b:
        flags = ("--cache-dir", str(run.folder / "cache"))
        master = run.master(*settings)
        first, _ = run.worker("a", *flags, address=a.address), run.worker("b", *flags, address=b.address)
        reached = wait_for_round(run, master, 10, "a")
        first.kill()
        run.worker("a", *flags, address=a.address)
        wait_for_round(run, master, reached + 10, "a")
        master.kill()
        master.wait()
        run.finish(run.master(*settings))

        folder = run.folder / "run"
        checkpoints = [sum(f.stat().st_size for f in each.iterdir()) for each in folder.glob("checkpoints/*")]
        result = {
            "rounds": run.summary()["rounds"],
            "joins": run.log("master").count(" joined"),
            "joins_without_frozen_weights": run.log("master").count("and is sent none"),
            "megabytes_down_on_the_wire": (a.bytes_down + b.bytes_down) / 1e6,
            "megabytes_trainable": 4 * run.summary()["parameters"] / 1e6,
            "megabytes_frozen": (folder / "frozen.safetensors").stat().st_size / 1e6,
            "megabytes_largest_checkpoint": max(checkpoints) / 1e6,
            "metrics": run.summary()["metrics"],
        }
    print(json.dumps(result, indent=2))


if __name__ == "__main__":
    main()
