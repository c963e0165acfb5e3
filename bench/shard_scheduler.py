"""Time one whole new plan of the live scheduler on local data: batches, bits, deadline, p and α.

Beside it is the same fleet with shared data. Times are the processor's, and the median of some plans.
"""

import argparse
import statistics
import time

import numpy as np

from gradcode.rounds.assignment import Assignment, Phases, PlanRequest, Response, WorkerStatus
from gradcode.rounds.codec_variance import CodecVariance
from gradcode.rounds.scheduler.scheduler import Scheduler
from gradcode.rounds.scheduler.shard_scheduler import ShardScheduler
from gradcode.training.config_file import load_config

BATCH, RESPONSES, PLANS = 16, 30, 5


def plan_seconds(workers, copies):
    """Each worker has a shard of its own and `copies` − 1 others. With 0, the data is shared."""
    rng, data = np.random.default_rng(0), "local" if copies else "shared"
    config = load_config(
        None, [f"train.batch_size={BATCH * workers}", "train.max_lag=0", f"cluster.data={data}"]
    )
    variance = CodecVariance(config, 10**6)
    scheduler = (
        ShardScheduler(config, variance, 1) if copies else Scheduler(config, variance, np.full(64, 10**4), 1)
    )
    ready, shards = {}, {f"s{j}": int(rng.integers(100, 10**4)) for j in range(workers)}
    for i in range(workers):
        held = {i, *rng.integers(workers, size=copies - 1).tolist()} if copies else ()
        ready[f"w{i}"] = WorkerStatus(round_trip=0.02, shards=tuple(f"s{j}" for j in held))
        phases = Phases(*rng.uniform(0.02, 0.1, 3))
        for number in range(1, RESPONSES + 1):
            work = Assignment(number, (), (), BATCH, 3, 0, 0, 0, share=1, p=0, deadline=10, down_bits=3)
            scheduler.observe(f"w{i}", Response(work, sum(phases) + rng.exponential(0.02), True, phases))
    seconds = []
    for number in range(1, PLANS + 1):
        began = time.process_time()
        scheduler.plan(100 * number, PlanRequest(ready, shards=shards), 100.0)
        seconds.append(time.process_time() - began)
    return statistics.median(seconds)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workers", type=int, nargs="+", default=[10, 100, 1000])
    print("| Workers | Shared data | One copy | Three copies |\n|---|---|---|---|")
    for workers in parser.parse_args().workers:
        print(
            f"| {workers:,} | "
            + " | ".join(f"{1000 * plan_seconds(workers, n):.0f} ms" for n in (0, 1, 3))
            + " |"
        )


if __name__ == "__main__":
    main()
