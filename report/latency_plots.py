"""Plot each worker's response times against the fitted model and the deadline."""

import math
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..planner.code import FloatArray
from ..planner.latency import fit, late_curve
from .canvas import colour_bar, figure, fit_text, number_axis, panel, worker_map
from .history import MAX_RESPONSES, History, WorkerResponses

MAX_PANELS = 12
POINTS = 300
MAX_DEADLINE_RATIO = 1e5  # a deadline this many times longer than the slow answers is left off the axis
LATE_LABEL = "P(latency > t)"


@dataclass(frozen=True)
class TimeAxis:
    """The time axis that all workers share, and the deadlines on it."""

    t: FloatArray  # seconds
    log: bool
    deadlines: FloatArray  # the 10th, 50th and 90th percentiles

    @property
    def per_second(self) -> int:
        return 1000 if self.t[-1] < 1 else 1

    @property
    def label(self) -> str:
        return f"t ({'ms' if self.per_second > 1 else 's'}{', log scale' if self.log else ''})"


def _curves(worker: WorkerResponses, t: FloatArray, shifted: bool) -> tuple[FloatArray, FloatArray]:
    """Observed (Kaplan-Meier) and fitted. In both, failures never arrive."""
    times, answered = worker.observed()
    finite = np.isfinite(times)
    observed = late_curve(times, answered, t, "empirical")
    abandoned = times[finite & ~answered]
    if abandoned.size and abandoned.max() >= times[finite].max():
        observed[t > abandoned.max()] = np.nan  # unknown: no round waited this long
    return observed, 1 - finite.mean() * (1 - fit(times, answered, shifted=shifted).survival(t))


def _time_axis(history: History) -> TimeAxis:
    waited = history.deadline[np.isfinite(history.deadline)][-MAX_RESPONSES:]
    deadlines = np.quantile(waited, [0.1, 0.5, 0.9], method="nearest") if waited.size else np.full(3, np.nan)
    answers = np.concatenate([times[done] for times, done in map(WorkerResponses.observed, history.workers)])
    answers = answers[answers > 0]
    if not answers.size:
        return TimeAxis(np.linspace(0, 1.3 * np.nan_to_num(deadlines[1]) or 1.0, POINTS), False, deadlines)
    fast, slow = float(answers.min()), float(np.quantile(answers, 0.98))
    end = max(slow, deadlines[1]) if deadlines[1] < MAX_DEADLINE_RATIO * slow else slow
    if end > 25 * np.median(answers):
        return TimeAxis(np.geomspace(0.7 * fast, 1.5 * end, POINTS), True, deadlines)
    margin = 0.3 * (end - fast) or 0.3 * end  # nothing happens before the fastest answer
    return TimeAxis(np.linspace(max(fast - margin, 0), end + margin, POINTS), False, deadlines)


def _mark_deadline(axes: Axes, times: TimeAxis, *, spread: bool) -> None:
    low, middle, high = times.deadlines * times.per_second
    axes.axvline(middle, color="black", linewidth=1, label="median deadline" if low < high else "deadline")
    if spread and low < high:
        axes.axvspan(low, high, color="black", alpha=0.07, linewidth=0, label="middle 80% of deadlines")
    axes.set(xscale="log" if times.log else "linear", xlim=times.t[[0, -1]] * times.per_second)
    number_axis(axes.xaxis, ticks=5)


def _by_speed(history: History, times: TimeAxis, shifted: bool) -> list[WorkerResponses]:
    return sorted(history.workers, key=lambda worker: _curves(worker, times.t, shifted)[1].mean())


def latency_panels(history: History, *, shifted: bool) -> Figure:
    """A panel for each worker or, if they are many, for some from the fastest to the slowest."""
    times, workers = _time_axis(history), history.workers
    if len(workers) > MAX_PANELS:
        ranked = _by_speed(history, times, shifted)
        workers = [ranked[round(i)] for i in np.linspace(0, len(ranked) - 1, MAX_PANELS)]
    fig = figure(0.65 + 2.15 * math.ceil(len(workers) / 4))
    pitch = 11.3 / max(min(len(workers), 4), 2)
    for i, worker in enumerate(workers):
        axes = panel(fig, 0.8 + pitch * (i % 4), 0.7 + 2.15 * (i // 4), pitch - 0.45, 1.55)
        observed, fitted = _curves(worker, times.t, shifted)
        x = times.t * times.per_second
        axes.plot(x, observed, color="#0072b2", linewidth=1.8, drawstyle="steps-post", label="observed")
        model = "shifted exponential" if shifted else "exponential"
        axes.plot(x, fitted, color="#d55e00", linestyle="--", label=f"fitted {model}")
        _mark_deadline(axes, times, spread=True)
        axes.set(title=fit_text(worker.name, 26), ylim=(-0.03, 1.03), yticks=[0, 0.5, 1])
        axes.set(xlabel=times.label if i >= len(workers) - 4 else "", ylabel="" if i % 4 else LATE_LABEL)
        axes.grid()
    fig.legend(*axes.get_legend_handles_labels(), loc="upper center", ncols=4)
    return fig


def latency_map(history: History, *, shifted: bool) -> Figure:
    """The same two curves for every worker, as rows of colour, with the fastest on top."""
    times = _time_axis(history)
    workers = _by_speed(history, times, shifted)
    curves = np.array([_curves(worker, times.t, shifted) for worker in workers])  # (workers, 2, POINTS)
    height = min(0.16 * len(workers), 4.4)
    fig, names = figure(height + 0.95), [worker.name for worker in workers]
    for k, title in enumerate(("Observed", "Fitted")):
        axes = panel(fig, 1.2 + 5.8 * k, 0.35, 4.0, height)
        image = worker_map(axes, curves[:, k], names, (0, 1), cmap="viridis_r", vmin=0, vmax=1)
        axes.set(title=f"{title} {LATE_LABEL}", xticks=[])
        colour_bar(axes, image)
        over = axes.inset_axes((0, 0, 1, 1), facecolor="none", yticks=[])  # an image has no log scale
        _mark_deadline(over, times, spread=False)
        over.set_xlabel(times.label)
    return fig
