"""The scheduler on a virtual clock: response times are drawn, and no gradient is computed."""

import numpy as np

from gradcode.rounds.assignment import Phases, PlanRequest, Response, WorkerStatus
from gradcode.rounds.codec_variance import CodecVariance
from gradcode.rounds.scheduler.scheduler import Scheduler
from gradcode.training.config_file import load_config


def new_scheduler(*settings, min_batch=1):
    config = load_config(None, settings)
    return Scheduler(config, CodecVariance(config, 20_000), np.full(64, 20), min_batch)


def plan_for(scheduler, number, names, nu=30.0, round_trip=0.0, **more):
    """For workers that can only work in lockstep."""
    return scheduler.plan(
        number, PlanRequest(dict.fromkeys(names, WorkerStatus(round_trip=round_trip)), **more), nu
    )


def shifted(shift, mean):
    return lambda rng, work: shift + rng.exponential(mean)


def computing(per_sample, mean):
    def seconds(rng, work):
        return per_sample * work.batch + rng.exponential(mean)

    seconds.per_sample = per_sample
    return seconds


def missing(p, deadline=1.1):
    """The paper's model: a shift of 1, and whatever rate makes the worker miss with probability p."""
    return shifted(1.0, (deadline - 1) / -np.log(p))


def run(scheduler, workers, rounds, *, seed=0, nu=30.0, first=1):
    """Yields each round's plan, and the true response times of those with a share."""
    rng = np.random.default_rng(seed)
    for number in range(first, first + rounds):
        plan = plan_for(scheduler, number, workers, nu)
        times = {name: workers[name](rng, work) for name, work in plan.assignments.items()}
        for name, work in plan.assignments.items():
            seconds = min(times[name], plan.deadline)
            compute = getattr(workers[name], "per_sample", 0) * work.batch
            scheduler.observe(name, Response(work, seconds, times[name] <= plan.deadline, Phases(compute)))
        for name, work in plan.trials.items():
            compute = getattr(workers[name], "per_sample", 0) * work.batch
            scheduler.observe(name, Response(work, workers[name](rng, work), True, Phases(compute)))
        yield plan, times


def calibration(history):
    """Each worker's mean of on_time / (1 − p), and the mean of Σ share · on_time / (1 − p)."""
    each, total = {}, []
    for plan, times in history:
        weights = {n: (times[n] <= plan.deadline) / (1 - w.p) for n, w in plan.assignments.items()}
        total.append(sum(plan.assignments[name].share * weight for name, weight in weights.items()))
        for name, weight in weights.items():
            each.setdefault(name, []).append(weight)
    return {name: np.mean(weights) for name, weights in each.items()}, np.mean(total)
