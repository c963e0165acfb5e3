"""Does a replay predict how long a live run took?

    python bench/replay.py [--rounds N]

Four real workers of unequal speed train on the digits, under an automatic deadline and under two fixed ones.
Each run is replayed with three seeds, and the first fixed one also predicts the second.
"""

import argparse
import json
import subprocess

from processes import BIN, Run

DELAYS = ["0.01,0.005", "0.01,0.01", "0.02,0.03", "0.01,0.1"]


def live(run, rounds, deadline):
    master = run.master(f"train.rounds={rounds}", f"cluster.deadline={deadline}", "cluster.min_workers=4")
    for i, delay in enumerate(DELAYS):
        run.worker(f"worker-{i}", "--delay", delay)
    run.finish(master)
    return run.summary()["seconds"]


def predict(what, run, deadline, seconds):
    out = run.folder / "replay"
    command = [BIN / "gc-master", "simulate", "--replay", run.folder / "run", "--out", out]
    subprocess.run([*command, "--set", f"cluster.deadline={deadline}"], check=True, capture_output=True)
    predicted = json.loads((out / "results.json").read_text())["schemes"]["adaptive"]["seconds"]
    print(
        f"{what}: took {seconds:.1f} s; replays are off by", *(f"{p / seconds - 1:+.1%}" for p in predicted)
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rounds", type=int, default=300)
    rounds = parser.parse_args().rounds
    with Run() as auto, Run() as short, Run() as long:
        predict("automatic deadline", auto, "auto", live(auto, rounds, "auto"))
        predict("40 ms", short, "40ms", live(short, rounds, "40ms"))
        predict("100 ms, from the run at 40 ms", short, "100ms", live(long, rounds, "100ms"))


if __name__ == "__main__":
    main()
