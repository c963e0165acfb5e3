"""Plot who was late when, each worker's bits and share over time, and the α matrix."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from ..planner.code import FloatArray
from .canvas import colour_bar, figure, fit_text, name_rows, number_axis, panel, placeholder, worker_map
from .history import BITS, COLUMNS, FAILED, LATE, ROUNDS, SHARE, History
from .styles import SCHEME_STYLES

OUTCOMES = {"on time": "#cfe5f3", "late": "#d55e00", "failed": "#000000", "no share": "#ffffff"}
LINE_COLOURS = [style.color for style in reversed(SCHEME_STYLES.values())]
MAX_BY_NAME = 28  # more rows cannot all be labelled, and in the order of their names they look like noise
SIDE_LEGEND: dict[str, Any] = {
    "loc": "upper left",
    "bbox_to_anchor": (1, 1),
    "fontsize": 7.5,
    "handlelength": 0.9,
    "handletextpad": 0.4,
    "labelspacing": 0.3,
    "borderpad": 0,
}


def _span(history: History) -> tuple[float, float]:
    return 0.5, history.sums.shape[1] * history.column_rounds + 0.5


def _round_axis(axes: Axes, history: History, title: str) -> None:
    pooled = f" (means of {history.column_rounds:,})" if history.column_rounds > 1 else ""
    axes.set(title=title, xlabel=f"round{pooled}", xlim=(0.5, max(history.round.max(), 1) + 0.5))
    number_axis(axes.xaxis, whole=True)


def _lateness(axes: Axes, history: History, names: list[str]) -> None:
    late, failed = history.mean(LATE), history.mean(FAILED)
    parts = np.stack([1 - late - failed, late, failed, np.isnan(late)], axis=-1)  # as in OUTCOMES
    blend = np.nan_to_num(parts) @ np.array([to_rgb(colour) for colour in OUTCOMES.values()])
    worker_map(axes, (255 * blend).round().astype(np.uint8), names, _span(history))
    _round_axis(axes, history, "Who was late")
    keys = [Patch(facecolor=colour, edgecolor="#888888", label=word) for word, colour in OUTCOMES.items()]
    axes.legend(handles=keys, **SIDE_LEGEND)


def _bits(axes: Axes, history: History, names: list[str]) -> None:
    bits = history.mean(BITS)
    if np.isclose(np.nanmin(bits), np.nanmax(bits)):
        axes.set_title("Bits a value")
        placeholder(axes, f"Always {np.nanmax(bits):.3g}, for every worker")
        return
    low, high = math.floor(np.nanmin(bits)), math.ceil(np.nanmax(bits))
    steps = colormaps["viridis"].resampled(high - low + 1)
    image = worker_map(axes, bits, names, _span(history), cmap=steps, vmin=low - 0.5, vmax=high + 0.5)
    colour_bar(axes, image, whole=True)
    _round_axis(axes, history, "Bits a value")


def _shares(axes: Axes, history: History, names: list[str]) -> None:
    shares = 100 * history.mean(SHARE)
    if len(names) > len(LINE_COLOURS):  # too many for a line each
        # A worker that was alone for a moment had everything, and would take the whole scale.
        top = float(np.nanquantile(shares, 0.99)) or 1.0
        image = worker_map(axes, shares, names, _span(history), cmap="viridis", vmin=0, vmax=top)
        colour_bar(axes, image)
    else:
        middles = (np.arange(shares.shape[1]) + 0.5) * history.column_rounds + 0.5
        rounds = np.minimum(middles, history.round.max())
        for row, colour in zip(shares, LINE_COLOURS, strict=False):
            gaps = np.isnan(np.pad(row, 1, constant_values=np.nan))
            alone = list(np.flatnonzero(gaps[:-2] & gaps[2:] & ~gaps[1:-1]))  # a line needs two points
            axes.plot(rounds, row, color=colour, linewidth=1.2, marker=".", markevery=alone)
        axes.set_ylim(0, 1.08 * float(np.nanmax(shares)) or 1.0)
        number_axis(axes.yaxis)
        axes.grid()
        labels = [fit_text(name, 11) for name in names]
        axes.legend(axes.lines, labels, **SIDE_LEGEND)
    _round_axis(axes, history, "Share of the data (%)")


def _matrix(alpha: dict[str, dict[int, float]], at_least: int) -> tuple[FloatArray, int]:
    """(workers, columns) with NaN for 0, and the partitions a column, which shows the largest of them."""
    partitions = max(1 + max(max(row, default=0) for row in alpha.values()), at_least)
    width = max(-(-partitions // COLUMNS), 1)
    cells = np.full((len(alpha), max(-(-partitions // width), 1)), np.nan)
    for i, row in enumerate(alpha.values()):
        kept = {j: weight for j, weight in row.items() if j >= 0 and weight and math.isfinite(weight)}
        np.fmax.at(cells[i], np.array([j // width for j in kept], dtype=int), list(kept.values()))
    return cells, width


def _is_even(alpha: dict[str, dict[int, float]]) -> bool:
    """Whether all workers cover the same partitions, each with one weight throughout."""
    first = next(iter(alpha.values()))
    return all(row.keys() == first.keys() and len(set(row.values())) == 1 for row in alpha.values())


def _alpha_bars(axes: Axes, names: list[str], alpha: FloatArray) -> None:
    """A bar for each worker whose α is the same for all partitions. As a map that is a solid block."""
    rows = np.arange(len(names))
    labelled = len(names) <= MAX_BY_NAME
    bars = axes.barh(rows, alpha, height=0.7 if labelled else 1.0, color="#21918c")
    if labelled:
        axes.bar_label(bars, fmt="%.3g", padding=3, fontsize=8.5)
    axes.set(xlim=(0, 1.15 * alpha.max()), ylim=(len(names) - 0.5, -0.5), xlabel="α of every partition")
    name_rows(axes, names)
    number_axis(axes.xaxis)


def _alpha(axes: Axes, history: History) -> None:
    record = history.last_with_alpha
    if not record or not record.alpha:
        axes.set_title("α")
        placeholder(axes, "No round has a record of α")
        return
    cells, width = _matrix(record.alpha, len(record.shards))
    if not history.shard_weights and _is_even(record.alpha) and (cells > 0).all():
        axes.set_title(f"α in round {record.round:,}")
        _alpha_bars(axes, list(record.alpha), cells[:, 0])
        return
    known = np.nan_to_num(cells)
    span, low, high = (-0.5, cells.shape[1] * width - 0.5), known.min(initial=0), known.max() or 1.0
    image = worker_map(axes, cells, list(record.alpha), span, cmap="viridis_r", vmin=low, vmax=high)
    colour_bar(axes, image)
    pooled = f" (largest of {width:,})" if width > 1 else ""
    axes.set(
        title=f"α in round {record.round:,}",
        xlabel=f"{'shard' if history.shard_weights else 'partition'}{pooled}",
    )
    number_axis(axes.xaxis, whole=True)


def _punctual_first(history: History) -> History:
    totals = history.sums.sum(axis=1)
    order = np.argsort((totals[:, LATE] + totals[:, FAILED]) / totals[:, ROUNDS], kind="stable")
    return replace(history, workers=[history.workers[i] for i in order], sums=history.sums[order])


def round_details(history: History) -> Figure:
    if len(history.workers) > MAX_BY_NAME:
        history = _punctual_first(history)
    names = [worker.name for worker in history.workers]
    height = min(max(0.17 * len(names), 1.5), 4.4)
    fig = figure(2 * (height + 0.9))
    late, alpha, bits, shares = (
        panel(fig, left, 0.35 + row * (height + 0.9), 3.9, height) for row in (0, 1) for left in (1.2, 7.1)
    )
    _lateness(late, history, names)
    _alpha(alpha, history)
    _bits(bits, history, names)
    _shares(shares, history, names)
    return fig
