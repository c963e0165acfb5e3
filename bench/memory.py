"""Does memory stay flat over a long run with late and abandoned uploads?

One worker is punctual, one often late, and one behind a link that cuts many of its uploads short. The figure
is anonymous resident memory, which leaves out the shared libraries: the median of the last tenth of the run
over that of the second tenth.
"""

import argparse
import json
import statistics
import time

from processes import Relay, Run, memory

TASK = "toys:Wide"
SIZE = 200_000


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=10_000)
    rounds = parser.parse_args().rounds
    settings = [f"task.name={TASK}", f"task.size={SIZE}", f"train.rounds={rounds}", "train.lr=0.001"]
    settings += [
        "coding.codec=none",
        "coding.downlink_bits=1",
        "cluster.deadline=40ms",
        "cluster.min_workers=3",
    ]

    with Run() as run, Relay(run.address, bytes_per_second=200e6) as link:
        processes = {
            "master": run.master(*settings),
            "punctual": run.worker("punctual", "--task", TASK),
            "often late": run.worker("often late", "--task", TASK, "--delay", "0,0.03"),
            "cut short": run.worker("cut short", "--task", TASK, "--delay", "0,0.02", address=link.address),
        }
        readings = []
        while processes["master"].poll() is None:
            now = {name: memory(process, "RssAnon") for name, process in processes.items()}
            if (status := run.status()) and status.round < rounds:
                readings.append((status.round / rounds, now))
            time.sleep(1)
        run.finish(processes["master"])
        outcomes = [worker["outcome"] for record in run.rounds() for worker in record["workers"]]
        uploaded = run.summary()["bytes_up"]

    result: dict = {"rounds": rounds, "late": outcomes.count("late"), "on_time": outcomes.count("on_time")}
    result["unused_upload_megabytes"] = round((uploaded - 4 * SIZE * result["on_time"]) / 1e6)
    for name in processes:
        warm, last = (
            statistics.median(m[name] for at, m in readings if low <= at < low + 0.1) for low in (0.1, 0.9)
        )
        result[name] = {"warm_megabytes": round(warm, 1), "growth_percent": round(100 * (last / warm - 1), 2)}
    print(json.dumps(result, indent=2))


if __name__ == "__main__":
    main()
