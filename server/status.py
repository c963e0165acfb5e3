"""The answer to the Status call."""

from ..proto.gradcode_pb2 import RunStatus
from ..training.config import Config
from .master import Master


def run_status(config: Config, master: Master | None, *, finished: bool) -> RunStatus:
    status = RunStatus(state="starting", rounds=config.train.rounds, min_workers=config.cluster.min_workers)
    if not master:
        return status
    totals, states = master.totals, master.states()
    waiting = "paused" if totals.rounds else "waiting"
    status.state = "finished" if finished else waiting if master.loop.waiting_for_workers else "training"
    status.MergeFrom(
        RunStatus(round=totals.rounds, loss=totals.loss, deadline=totals.deadline, speedup=totals.speedup)
    )
    notes = master.loop.plan.left_out if master.loop.plan else {}
    for name, connected in sorted((master.roster.departed | master.roster.workers).items()):
        worker = status.workers.add(name=name, state=states.get(name, "left"), error=connected.error or None)
        if name in notes and name in states:
            worker.note = notes[name]
        if seen := totals.workers.get(name):
            share = seen.share if name in states else 0.0
            worker.MergeFrom(RunStatus.Worker(p=seen.p, bits=seen.bits, latency=seen.latency, share=share))
            worker.busy, worker.lag = seen.busy, seen.lag
    return status
