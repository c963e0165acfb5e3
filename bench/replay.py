"""Does a replay predict how long a live run took?

    python bench/replay.py [--rounds N]

Four real workers of unequal speed train on the digits, under an automatic deadline and under two fixed ones.
Each run is replayed with three seeds under each of the three deadlines.
"""

import argparse
import itertools
import json
import subprocess
from contextlib import ExitStack

from processes import BIN, Run

DEADLINES = ["auto", "40ms", "200ms"]
DELAYS = ["0.01,0.005", "0.01,0.01", "0.02,0.03", "0.07,0.05"]  # the last never makes the short deadline


def live(run, rounds, deadline):
    master = run.master(f"train.rounds={rounds}", f"cluster.deadline={deadline}", "cluster.min_workers=4")
    for i, delay in enumerate(DELAYS):
        run.worker(f"worker-{i}", "--delay", delay)
    run.finish(master)
    return run.summary()["seconds"]


def predict(run, deadline):
    out = run.folder / "replay"
    command = [BIN / "gc-master", "simulate", "--replay", run.folder / "run", "--out", out]
    subprocess.run([*command, "--set", f"cluster.deadline={deadline}"], check=True, capture_output=True)
    return json.loads((out / "results.json").read_text())["schemes"]["adaptive"]["seconds"]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rounds", type=int, default=300)
    rounds = parser.parse_args().rounds
    with ExitStack() as stack:
        runs = {deadline: stack.enter_context(Run()) for deadline in DEADLINES}
        took = {deadline: live(run, rounds, deadline) for deadline, run in runs.items()}
        for source, target in itertools.product(DEADLINES, repeat=2):
            errors = (f"{seconds / took[target] - 1:+.1%}" for seconds in predict(runs[source], target))
            print(
                f"the run at {source} predicts the {took[target]:.1f} s at {target} to", *errors, flush=True
            )


if __name__ == "__main__":
    main()
