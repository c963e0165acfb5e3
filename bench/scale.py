"""The real master under many lightweight workers, which send real payloads and compute nothing.

Each has a gRPC connection of its own, and all live in this process. The figure is the master's own CPU time
for each upload, with that worker's update and its part of the planning and the step.
"""

import argparse
import asyncio
import functools
import json
import os
import time
from pathlib import Path

import grpc
import numpy as np
from processes import Run, memory

from gradcode.codec import get
from gradcode.common.threads import SerialThread
from gradcode.proto import gradcode_pb2 as pb
from gradcode.proto.gradcode_pb2_grpc import MasterStub
from gradcode.transport.options import PROTOCOL, worker_options
from gradcode.worker.connection import Connection
from gradcode.worker.engine import Engine
from gradcode.worker.settings import Settings

TASK = "toys:Wide"
WARM_UP = 6  # rounds
MIN_ROUNDS = 3  # that are measured


class Lightweight:
    """Stands in for the arithmetic under the real worker's connection code."""

    def __init__(self, config: str) -> None:
        real = Engine(Settings(None, "", task=TASK), config)
        self.description, layout = real.description, real.computer.setup.layout
        self.computer, self.frozen, self.warm_optimizers = real.computer, real.frozen, real.warm_optimizers
        self.gradient = np.random.default_rng(0).standard_normal(layout.size, np.float32) * 1e-3
        self.used = np.packbits([True] * len(layout.trainable)).tobytes()
        self.payload = functools.cache(lambda bits: get("rotated").encode(self.gradient, bits, seed=0))

    def apply(self, header, parts) -> bool:
        return True

    def delay(self, assignment) -> float:
        return 0.0

    def unreadable(self) -> list:
        return []

    def compute(self, assignment, stale):
        payload = self.payload(assignment.bits)
        return pb.Upload.Header(sizes=[len(payload), 0], used=self.used, loss=1, energy=10), (payload, b"")


async def no_survey(asked: pb.Survey) -> str:
    raise NotImplementedError("only a run on local data asks what a worker holds")


async def swarm(address: str, count: int) -> None:
    lane, build = SerialThread("lightweight"), functools.cache(Lightweight)

    async def work(number: int) -> None:
        async with grpc.aio.insecure_channel(address, worker_options()) as channel:
            connection = Connection(
                MasterStub(channel).Join(), lambda config: lane.run(build, config), no_survey, lane, lane
            )
            await connection.run(pb.Hello(protocol=PROTOCOL, name=f"light-{number}", instance=str(number)))

    await asyncio.gather(*map(work, range(count)))


def cpu_seconds(process) -> float:
    fields = Path(f"/proc/{process.pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


async def measure(count: int, size: int, uploads: int, threads: int) -> dict:
    rounds = WARM_UP + max(MIN_ROUNDS, uploads // count)
    settings = [
        f"task.name={TASK}",
        f"task.size={size}",
        f"train.rounds={rounds + 2}",
        "train.batch_size=1000",
        "coding.bits=3",
        "coding.downlink_bits=3",
    ]
    with Run(threads) as run:
        master = run.master(
            *settings, f"cluster.min_workers={count}", "cluster.deadline=120", "train.lr=1e-6"
        )

        async def reading(number: int) -> tuple[int, float, float]:
            while not (run.folder / "run/rounds.jsonl").exists() or (done := run.lines()) < number:
                if working.done():
                    working.result()  # raises what ended the workers
                await asyncio.sleep(0.01)
            return done, cpu_seconds(master), time.monotonic()

        while "waiting for workers" not in run.log("master"):
            await asyncio.sleep(0.1)
        idle, working = memory(master, "VmRSS"), asyncio.create_task(swarm(run.address, count))
        (first, cpu, began), (last, cpu_after, ended) = await reading(WARM_UP), await reading(rounds)
        peak = memory(master, "VmHWM")
        await working
        run.finish(master)
        records = run.rounds()[first:last]
    answers = sum(worker["on_time"] for record in records for worker in record["workers"])
    return {
        "workers": count,
        "threads": threads,
        "on_time": answers / count / len(records),
        "master_ms_per_upload": round(1000 * (cpu_after - cpu) / answers, 2),
        "round_seconds": round((ended - began) / len(records), 3),
        "uploads_megabytes": round(records[-1]["bytes_up"] / 1e6, 1),
        "peak_megabytes_over_idle": round(peak - idle),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workers", type=int, nargs="+", default=[10, 100, 500])
    parser.add_argument("--size", type=int, default=1_000_000, help="parameters")
    parser.add_argument("--uploads", type=int, default=3000, help="to measure over")
    parser.add_argument("--threads", type=int, default=1, help="for the master's arithmetic")
    options = parser.parse_args()

    async def each() -> None:
        for count in options.workers:
            result = await measure(count, options.size, options.uploads, options.threads)
            print(json.dumps(result), flush=True)

    asyncio.run(each())


if __name__ == "__main__":
    main()
