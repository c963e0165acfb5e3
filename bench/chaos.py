"""Train digits with overlap through the faults of chaos_faults.py, and compare with an undisturbed run.

Needs nginx, and root to mount a small disk. Exits with 1 if the accuracy is more than a point lower, a huge
gradient counts, a round or an upload counts twice, a replica ever differs, a process ends by itself, or a
worker takes more than 10 s to return to a restarted master.
"""

import argparse
import json
import random
import sys
import time
from collections import Counter
from contextlib import ExitStack
from pathlib import Path

from chaos_faults import DECK, DELAYS, HONEST_LOSS, TASK, Chaos
from processes import Run

SETTINGS = [f"task.name={TASK}", "train.lr=0.02", "train.checkpoint_every=50", "train.max_lag=3"]


def uploads_that_counted(path: Path) -> dict:
    """A round that runs again after a restart replaces its earlier line, as it does in the model."""
    lines = [json.loads(line) for line in path.read_text().splitlines()]
    rounds = {line["round"]: line for line in lines}
    uploads = Counter(digest for line in rounds.values() for digest in line["uploads"])
    return {
        "uploads": uploads.total(),
        "uploads_counted_twice": sum(count > 1 for count in uploads.values()),
        "rounds_with_a_huge_gradient": sum(line["highest_loss"] > HONEST_LOSS for line in lines),
    }


def disturbed(settings: list[str], seconds: float, count: int, seed: int) -> dict:
    rng = random.Random(seed)
    faults = [fault for _ in range(count) for fault in rng.sample(DECK, len(DECK))][:count]
    with Run() as run, ExitStack() as stack:
        chaos = Chaos(run, settings, rng, stack)
        while not ((status := chaos.status()) and status.round):
            chaos.wait()
        began = time.monotonic()
        for index, fault in enumerate(faults):
            chaos.wait(began + seconds * (index + rng.random()) / count - time.monotonic())
            print(f"{time.monotonic() - began:4.0f} s: {index + 1}. {fault}", file=sys.stderr)
            getattr(chaos, fault.replace(" ", "_"))()
        chaos.wait_for(*chaos.down)
        lasted = time.monotonic() - began

        chaos.master.terminate()  # only now is it known how many rounds fit
        chaos.master.wait()
        total = len(run.rounds()) + 1000
        chaos.restart_master(f"train.rounds={total}")
        run.finish(chaos.master)
        logs = "".join(run.log(name) for name in ("master", *DELAYS))
        rounds, summary = run.rounds(), run.summary()
        return {
            "seconds": round(lasted),
            "faults": dict(Counter(faults)),
            "rounds": total,
            "each_round_once": [record["round"] for record in rounds] == list(range(1, total + 1)),
            "rounds_with_lag": sum(any(w["lag"] for w in record["workers"]) for record in rounds),
            **uploads_that_counted(chaos.counted_file),
            "uploads_set_aside": sum(worker["set_aside"] for worker in summary["workers"].values()),
            "refused_at_start": chaos.refused_at_start,
            "rollbacks": logs.count("Going back to round"),
            "checkpoints_that_failed": logs.count("cannot write a checkpoint"),
            "replicas_that_differed": logs.count("asking for a snapshot"),
            "tracebacks": logs.count("Traceback"),
            "slowest_return_seconds": round(max(chaos.returns), 1),
            "slowest_revoke_seconds": round(max(chaos.shut_out, default=0), 1),
            "workers_exit_codes": [worker.wait(60) for worker in chaos.workers.values()],
            "accuracy": summary["metrics"]["accuracy"],
        }


def undisturbed(settings: list[str], rounds: int) -> float:
    with Run() as run:
        master = run.master(*settings, f"train.rounds={rounds}")
        for name, delay in DELAYS.items():
            run.worker(name, "--task", TASK, "--delay", delay)
        run.finish(master)
        return run.summary()["metrics"]["accuracy"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=900)
    parser.add_argument("--faults", type=int, default=300)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    options = parser.parse_args()
    settings = [*SETTINGS, *options.set]
    result = disturbed(settings, options.seconds, options.faults, options.seed)
    print(json.dumps(result, indent=2), flush=True)
    result["undisturbed_accuracy"] = undisturbed(settings, result["rounds"])
    must_be_0 = [
        "uploads_counted_twice",
        "rounds_with_a_huge_gradient",
        "replicas_that_differed",
        "tracebacks",
    ]
    result["passed"] = (
        result["accuracy"] >= result["undisturbed_accuracy"] - 0.01
        and result["each_round_once"]
        and result["slowest_return_seconds"] <= 10
        and not any([*map(result.get, must_be_0), *result["workers_exit_codes"]])
    )
    print(json.dumps({key: result[key] for key in ("undisturbed_accuracy", "passed")}, indent=2))
    raise SystemExit(not result["passed"])


if __name__ == "__main__":
    main()
