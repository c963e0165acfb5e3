"""LoRA through a real master and two workers, against a plain transformers and peft script in one process.

The run has the task's default settings but for its length. Its exports are then opened and scored by a Python
that cannot import gradcode. Prints validation losses.
"""

import argparse
import json
import os
import shutil
import statistics
import subprocess
from pathlib import Path

from processes import BIN, Run

# isort: split
from orders import plain_lora, write_orders

IS_CHAT = {"distilbert/distilgpt2": False, "HuggingFaceTB/SmolLM2-135M-Instruct": True}


def compare(name: str, options: argparse.Namespace) -> dict:
    rounds, settings = options.rounds, options.set
    with Run() as run:
        data = write_orders(run.folder / "data", chat=IS_CHAT[name])
        task = ["task.name=text", f"task.root={data}", f"task.pretrained={name}", "task.lora_rank=8"]
        master = run.master(*task, f"train.rounds={rounds}", "cluster.min_workers=2", *settings)
        workers = [run.worker(f"worker-{number}") for number in (1, 2)]
        run.finish(master)
        for worker in workers:
            worker.wait()
        if options.keep:
            shutil.copytree(run.folder, options.keep / name)
        first = json.loads((run.folder / "run/evaluations.jsonl").read_text().splitlines()[0])
        served, exports = run.summary()["metrics"]["loss"], {}
        for kind, flags in {"adapters": [], "merged": ["--merge"]}.items():
            export = [BIN / "gc-master", "export", run.folder / "run", "--out", run.folder / kind, *flags]
            subprocess.run(export, check=True, capture_output=True)
            exports[kind] = plain_lora("score", run.folder / kind, data)["loss"]
        draws = int(options.with_replacement)
        alone = [plain_lora("train", name, data, rounds, seed, draws) for seed in range(options.seeds)]
    losses = [result["loss"] for result in alone]
    return {
        "model": name,
        "start": {"two_workers": first["metrics"]["loss"], "one_process": alone[0]["start"]},
        "end": {"two_workers": served, "one_process": losses},
        "gap_to_their_mean": f"{served / statistics.mean(losses) - 1:+.1%}",
        "exports": exports,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", nargs="+", choices=IS_CHAT, default=list(IS_CHAT))
    parser.add_argument("--rounds", type=int, default=60)
    parser.add_argument(
        "--set", action="append", default=[], metavar="KEY=VALUE", help="for the service only"
    )
    parser.add_argument("--keep", type=Path, metavar="DIR", help="copy the runs and their logs here")
    parser.add_argument(
        "--seeds", type=int, default=3, help="runs of the plain script, which differ by a few %%"
    )
    parser.add_argument(
        "--with-replacement", action="store_true", help="the plain script draws as a run does"
    )
    options = parser.parse_args()
    os.environ["OMP_NUM_THREADS"] = "1"
    for name in options.models:
        print(json.dumps(compare(name, options), indent=2), flush=True)


if __name__ == "__main__":
    main()
