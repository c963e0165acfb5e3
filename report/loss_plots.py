"""Plot the loss against rounds, seconds and bits, and a live run's evaluations."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ..planner.code import FloatArray
from ..rounds.records import Evaluation
from ..rounds.results import AtRate, SchemeResult
from .canvas import figure, fit_text, number_axis, panel, placeholder
from .history import History
from .styles import Style, line_styles

X_AXES = ("round", "seconds", "bits sent up")
MAX_DRAWN = 1e30  # larger values are drawn as this, so that no sum and no pixel overflows
MAX_POINTS = 1000
MAX_METRICS = 12
BLUE = "#0072b2"


@dataclass(frozen=True)
class YScale:
    """The limits of a loss axis, and whether it is logarithmic."""

    low: float
    high: float
    log: bool


@dataclass(frozen=True)
class Band:
    """One scheme's curve over the seeds."""

    x: FloatArray  # (3, points), as in X_AXES
    mean: FloatArray
    low: FloatArray
    high: FloatArray
    failed: int
    seeds: int


def _drawable(values: FloatArray) -> FloatArray:
    return np.where(np.isfinite(values), np.clip(values, -MAX_DRAWN, MAX_DRAWN), np.nan)


def _scale(curves: Sequence[FloatArray], spread: FloatArray) -> YScale:
    """Limits that show the descent, and the `spread` round it. A curve far above the start is cut off."""
    curves = [curve[np.isfinite(curve)] for curve in curves if np.isfinite(curve).any()]
    if not curves:
        return YScale(0.0, 1.0, False)
    values = np.concatenate([*curves, spread[np.isfinite(spread)]])
    start = float(np.median([curve[0] for curve in curves]))
    descent = start - float(np.median([curve.min() for curve in curves]))
    low = float(values[values >= start - 100 * max(abs(start), descent)].min())
    ceiling = start + (start - low)
    if not any(curve[-1] <= ceiling for curve in curves):  # all diverge, so show the one that does least
        ceiling = max(ceiling, min(float(curve.max()) for curve in curves))
    high = float(values[values <= ceiling].max())
    if low > 0 and high > 8 * low:
        margin = math.exp(0.05 * (math.log(high) - math.log(low)))
        return YScale(low / margin, high * margin, True)
    margin = max(0.05 * (high - low), 0.02 * abs(high)) or 0.5
    return YScale(low - margin, high + margin, False)


def _label_axes(axes: Axes, x_label: str, scale: YScale) -> None:
    axes.set(yscale="log" if scale.log else "linear", ylim=(scale.low, scale.high))
    axes.set_xlabel(x_label + (" (log scale)" if axes.get_xscale() == "log" else ""))
    if x_label == X_AXES[0]:
        axes.set_ylabel("loss (log scale)" if scale.log else "loss")
    number_axis(axes.xaxis, whole=x_label == X_AXES[0])
    number_axis(axes.yaxis, ticks=7)
    axes.grid()


def _band(at: AtRate) -> Band:
    """Over the seeds that finished. If none did, the one that came furthest."""
    finished = [curve for curve, loss in zip(at.curves, at.final_loss, strict=True) if loss is not None]
    curves = finished or [max(at.curves, key=lambda curve: len(curve.loss))]
    n = min(len(curve.loss) for curve in curves)
    x = np.mean([(c.round[:n], c.seconds[:n], c.bits[:n]) for c in curves], axis=0)
    loss = _drawable(np.array([curve.loss[:n] for curve in curves]))  # (seeds, points)
    seeds = len(at.curves)
    return Band(x, loss.mean(axis=0), loss.min(axis=0), loss.max(axis=0), seeds - len(finished), seeds)


def _label(name: str, band: Band, scale: YScale) -> str:
    if band.failed:
        return f"{fit_text(name, 24)} ({band.failed} of {band.seeds} failed)"
    if len(band.mean) and not scale.low <= band.mean[-1] <= scale.high:
        return f"{fit_text(name, 24)} (off the scale)"
    return fit_text(name, 38)


def _draw_bands(axes: Axes, k: int, bands: Mapping[str, Band], style: Mapping[str, Style]) -> list[Line2D]:
    ends = [band.x[k, -1] for band in bands.values() if band.x[k].any() and band.failed < band.seeds]
    log = k > 0 and bool(ends) and max(ends) > 5 * min(ends)
    axes.set_xscale("log" if log else "linear")
    lines = []
    for i, (name, band) in enumerate(bands.items()):
        x = np.where(band.x[k] > 0, band.x[k], np.nan) if log else band.x[k]
        step = max(len(x) // 4, 1)  # markers are staggered, so that equal curves both show
        every = (step * i // len(bands), step)
        lines += axes.plot(
            x, band.mean, linewidth=1.4, markersize=5, markevery=every, **style[name]._asdict()
        )
        axes.fill_between(x, band.low, band.high, color=style[name].color, alpha=0.13, linewidth=0)
    return lines


def scheme_losses(schemes: Mapping[str, SchemeResult]) -> Figure:
    """A row of panels at the config's rate, and one at the tuned rates if there are any."""
    rows = {"At the config's rate": {name: _band(scheme) for name, scheme in schemes.items()}}
    if tuned := {name: _band(scheme.tuned) for name, scheme in schemes.items() if scheme.tuned}:
        rows["At each scheme's tuned rate"] = tuned
    style, height = line_styles(schemes), 4.2 + 0.22 * math.ceil(len(schemes) / 4)
    fig = figure(height * len(rows))
    for row, (title, bands) in enumerate(rows.items()):
        lows = np.concatenate([band.low for band in bands.values()])
        scale = _scale([band.mean for band in bands.values()], lows)
        for k, x_label in enumerate(X_AXES):
            axes = panel(fig, 0.8 + 3.85 * k, row * height + 0.35, 3.25, 3.1)
            lines = _draw_bands(axes, k, bands, style)
            _label_axes(axes, x_label, scale)
            axes.set_title("" if k else title, fontweight="bold")
        fig.legend(
            lines,
            [_label(name, band, scale) for name, band in bands.items()],
            loc="upper center",
            bbox_to_anchor=(0.5, 1 - (row * height + 3.92) / fig.get_figheight()),
            ncols=min(len(lines), 4),
            handlelength=3,
            columnspacing=1.2,
            fontsize=9,
        )
    return fig


def training_loss(history: History) -> Figure:
    """Each step's loss, and a running median, which one wild step does not move."""
    fig, stepped = figure(4.0), np.isfinite(history.loss)
    loss, n = _drawable(history.loss[stepped]), int(stepped.sum())
    if not n:
        fig.set_figheight(1.0)
        placeholder(panel(fig, 0.8, 0.1, 10.9, 0.8), "No round has made a step")
        return fig
    half = n // 40
    at = np.unique(np.linspace(0, n - 1, MAX_POINTS).round().astype(int))
    smooth = np.array([np.median(loss[i - min(half, i) : i + min(half, i) + 1]) for i in at])
    # Each stretch keeps its extremes, which is all that the pixels could show.
    stretches = np.array_split(np.arange(n), min(n, MAX_POINTS))
    raw = np.unique([(s[loss[s].argmin()], s[loss[s].argmax()]) for s in stretches])
    scale = _scale([smooth], np.quantile(loss, [0.02, 0.98]))
    for k, x in enumerate((history.round, history.seconds, history.bits)):
        axes = panel(fig, 0.8 + 3.85 * k, 0.2, 3.25, 3.2)
        axes.plot(x[stepped][raw], loss[raw], color=BLUE, alpha=0.25, linewidth=0.7, label="each step")
        label = f"median of {2 * half + 1} steps" if half else "each step"
        lines = axes.plot(x[stepped][at], smooth, color=BLUE, marker="" if half else ".", label=label)
        _label_axes(axes, X_AXES[k], scale)
    axes.legend(handles=axes.lines if half else lines, loc="upper right")
    return fig


def evaluation_scores(evaluations: Sequence[Evaluation]) -> Figure:
    names = list(dict.fromkeys(name for each in evaluations for name in each.metrics))[:MAX_METRICS]
    fig = figure(2.7 * math.ceil(len(names) / 3))
    for i, name in enumerate(names):
        axes = panel(fig, 0.8 + 3.85 * (i % 3), 0.35 + 2.7 * (i // 3), 3.25, 1.8)
        having = [each for each in evaluations if name in each.metrics]
        scores = _drawable(np.array([each.metrics[name] for each in having], dtype=np.float64))
        axes.plot([each.round for each in having], scores, color=BLUE, marker="." if len(having) < 60 else "")
        axes.set(title=fit_text(name, 36), xlabel="round")
        number_axis(axes.xaxis, whole=True)
        number_axis(axes.yaxis)
        axes.grid()
        if np.isnan(scores).all():
            placeholder(axes, "n/a")
    return fig
