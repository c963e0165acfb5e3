"""The Lightning and Trainer examples through a real master and two workers, against their own trainers.

Both ways use the example unchanged, and its settings. Prints the last model's scores for each seed.
"""

import argparse
import contextlib
import importlib
import json
import sys
import tempfile

from processes import BENCH, Run

EXAMPLES = BENCH.parent / "examples"


def native(example: str, options: dict) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        built = importlib.import_module(example).build(**options)
        if example == "trainer_lora":
            built.train()
            return {"loss": built.evaluate()["eval_loss"]}
        module, data, trainer = built
        trainer.fit(module, data)
        return trainer.validate(module, data, verbose=False)[0]


def on_workers(example: str, options: dict, settings: list[str]) -> dict[str, float]:
    task, path = f"{example}:build", {"PYTHONPATH": str(EXAMPLES)}
    keys = [f"task.{key}={value}" for key, value in options.items()]
    with Run() as run, contextlib.chdir(EXAMPLES):
        master = run.master(f"task.name={task}", "cluster.min_workers=2", *keys, *settings)
        for name in "ab":
            run.worker(name, "--task", task, "--cache-dir", str(run.folder / "cache"), env=path)
        run.finish(master)
        return run.summary()["metrics"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("example", choices=["lightning_digits", "trainer_lora"])
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--root", default="data/tinyshakespeare", help="for trainer_lora")
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    flags = parser.parse_args()
    sys.path.append(str(EXAMPLES))
    data = {"root": str(BENCH.parent / flags.root)} if flags.example == "trainer_lora" else {}
    for seed in range(flags.seeds):
        options = {"seed": seed, **data}
        with contextlib.redirect_stdout(sys.stderr):
            alone = native(flags.example, options)
        together = on_workers(flags.example, options, flags.set)
        print(json.dumps({"seed": seed, "native": alone, "two workers": together}), flush=True)


if __name__ == "__main__":
    main()
