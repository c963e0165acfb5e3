"""Are the decoding weights calibrated in a live run?

Starts a master and one worker process for each --p, delayed so that it misses about that fraction of rounds,
and reads rounds.jsonl. Each worker's mean of on_time / (1 − p), and the mean of Σ share · on_time / (1 − p),
should be 1.
"""

import argparse
import json
import math
import statistics

from processes import Run


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--p", default="0.1,0.5,0.8")
    parser.add_argument("--rounds", type=int, default=4000)
    parser.add_argument("--deadline", type=float, default=0.05)
    parser.add_argument("--work", type=float, default=0.004, help="seconds that an undelayed answer takes")
    options = parser.parse_args()
    targets = {f"misses-{p}": float(p) for p in options.p.split(",")}

    with Run() as run:
        settings = [
            f"train.rounds={options.rounds}",
            f"cluster.deadline={options.deadline}",
            "train.lr=0.005",
        ]
        master = run.master(*settings, f"cluster.min_workers={len(targets)}")
        for name, p in targets.items():
            run.worker(name, "--delay", f"0,{(options.deadline - options.work) / -math.log(p)}")
        run.finish(master)
        rounds = run.rounds()

    result = {}
    for name in targets:
        seen = [worker for record in rounds for worker in record["workers"] if worker["name"] == name]
        result[name] = {
            "rounds": len(seen),
            "missed": round(statistics.fmean(not w["on_time"] for w in seen), 3),
            "weight": round(statistics.fmean(w["on_time"] / (1 - w["p"]) for w in seen), 3),
        }
    totals = [sum(w["share"] * w["on_time"] / (1 - w["p"]) for w in record["workers"]) for record in rounds]
    error = statistics.stdev(totals) / math.sqrt(len(totals))
    print(
        json.dumps(
            {**result, "total": round(statistics.fmean(totals), 3), "standard_error": round(error, 3)},
            indent=2,
        )
    )


if __name__ == "__main__":
    main()
