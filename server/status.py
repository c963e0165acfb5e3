"""The answer to the Status call."""

from ..proto.gradcode_pb2 import RunStatus
from ..rounds.participant import State
from ..training.config import Config
from .master import Master

WHY_NOT_READY = {
    State.JOINING: "it is building its task, or fetching the model",
    State.CATCHING_UP: "it is still fetching updates that it missed",
    State.LINK_TOO_SLOW: "its link cannot keep up with the updates. Lower coding.downlink_bits",
    State.SILENT: "it has sent nothing for a whole deadline",
    State.RESTING: "it has had repeated faults, and gets no work for a while",
}


def survey_status(config: Config, names: list[str]) -> RunStatus:
    status = RunStatus(state="waiting", rounds=config.train.rounds, min_workers=config.cluster.min_workers)
    for name in names:
        status.workers.add(name=name, state=State.JOINING, note="the first workers are saying what they hold")
    return status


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
    if not finished:
        left = totals.seconds_left(config.train.rounds)
        status.MergeFrom(RunStatus(samples_per_second=totals.samples_per_second, seconds_left=left))
    plan = master.loop.plan
    sharing, left_out = (plan.assignments, plan.left_out) if plan else ({}, {})
    for name, connected in sorted((master.roster.departed | master.roster.workers).items()):
        worker = status.workers.add(name=name, state=states.get(name, "left"), error=connected.error or None)
        if name in states and name not in sharing:
            note = WHY_NOT_READY.get(states[name], left_out.get(name))
            if connected.frozen_progress:
                note = f"it is fetching the frozen weights: {connected.frozen_progress}"
            worker.MergeFrom(RunStatus.Worker(note=note))
        if seen := totals.workers.get(name):
            share = seen.share if name in states else 0.0
            worker.MergeFrom(RunStatus.Worker(p=seen.p, bits=seen.bits, latency=seen.latency, share=share))
            worker.busy, worker.lag = seen.busy, seen.lag
    here = master.presence().holders
    for name, shard in totals.shards.items():
        listed = status.shards.add(name=name, samples=shard.samples, due=shard.due, achieved=shard.achieved)
        listed.holders.extend(sorted(here.get(name) or set(shard.holders.values())))
        listed.missing = name not in here and not finished
    return status
