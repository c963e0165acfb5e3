"""A model beyond gRPC's largest possible message, through a master and a worker on default settings.

The default size needs about 22 GB of memory, and 9 GB of disk in the temporary folder. Health checks are
timed from when the port opens until the master has saved.
"""

import argparse
import json
import time

import grpc
from grpc_health.v1 import health_pb2, health_pb2_grpc
from processes import Run, memory

TASK = "toys:Deep"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--layers", type=int, default=55, help="of ten million parameters each")
    layers = parser.parse_args().layers

    with Run() as run, grpc.insecure_channel(run.address) as channel:
        master = run.master(f"task.name={TASK}", f"task.layers={layers}", "train.rounds=3")
        processes = {"master": master, "worker": run.worker("worker", "--task", TASK)}
        peaks, health, slowest = dict.fromkeys(processes, 0.0), health_pb2_grpc.HealthStub(channel), 0.0
        while master.poll() is None and not run.status():
            time.sleep(0.2)
        while master.poll() is None and not (run.folder / "run/summary.json").exists():
            began = time.monotonic()
            health.Check.future(health_pb2.HealthCheckRequest(), timeout=60).exception()
            slowest = max(slowest, time.monotonic() - began)
            for name, process in processes.items():
                peaks[name] = max(peaks[name], memory(process, "VmHWM"))
            time.sleep(0.1)
        run.finish(master)
        size, rounds = 4 * run.summary()["parameters"], run.rounds()

    result = {
        "model_gigabytes": size / 1e9,
        "rounds": [{key: r[key] for key in ("seconds", "loss", "bytes_up", "bytes_down")} for r in rounds],
        "peak_memory_over_model": {name: round(peak * 1e6 / size, 1) for name, peak in peaks.items()},
        "slowest_health_check_seconds": round(slowest, 2),
    }
    print(json.dumps(result, indent=2))


if __name__ == "__main__":
    main()
