"""The part of a run's page that is about the shards of local data."""

from collections.abc import Mapping
from contextlib import nullcontext

import numpy as np
from matplotlib.figure import Figure

from ..planner.code import FloatArray
from ..rounds.records import ShardTotals
from .canvas import figure, fit_text, number_axis, panel
from .history import History
from .page import Page, number
from .round_plots import LINE_COLOURS, SIDE_LEGEND
from .worker_sections import MAX_ROWS_OPEN

Scores = Mapping[str, Mapping[str, float | None]]  # by shard
MAX_RATIO_DRAWN = 2.0


def _with_names_now(history: History, shards: Mapping[str, ShardTotals]) -> dict[str, FloatArray]:
    """Each shard's weight in each column of rounds. A shard keeps the weight of its earlier names."""
    names = {earlier: name for name, shard in shards.items() for earlier in shard.earlier_names}
    weights = {name: np.zeros(history.sums.shape[1]) for name in shards}
    for name, row in history.shard_weights.items():
        now = name if name in shards else names.get(name, name)
        weights[now] = weights.get(now, 0) + row
    return weights


def _achieved(weights: Mapping[str, FloatArray]) -> dict[str, FloatArray]:
    """Each shard's part of all the weight up to each column. NaN before there is any."""
    total = np.cumsum(np.sum(list(weights.values()), axis=0))
    return {name: np.cumsum(row) / np.where(total > 0, total, np.nan) for name, row in weights.items()}


def _ratio_plot(history: History, ratios: Mapping[str, FloatArray]) -> Figure:
    """The first shards get a line each, and the others one band together."""
    fig = figure(3.9)
    axes = panel(fig, 0.8, 0.35, 9.4, 2.9)
    rows, count = np.array(list(ratios.values())), len(LINE_COLOURS)
    rounds = np.minimum(np.arange(1, rows.shape[1] + 1) * history.column_rounds, history.round.max())
    marker = "." if len(rounds) < 20 else ""
    for name, row, colour in zip(ratios, rows, LINE_COLOURS, strict=False):
        axes.plot(rounds, row, color=colour, linewidth=1.2, marker=marker, label=fit_text(name, 16))
    if len(others := rows[count:]):
        label = f"the other {len(others):,}"
        axes.fill_between(rounds, others.min(axis=0), others.max(axis=0), color="#dddddd", label=label)
    axes.legend(**SIDE_LEGEND)
    axes.axhline(1, color="#666666", linewidth=0.8, linestyle="--")
    # The first rounds swing widely, and would flatten the rest.
    settled = np.nan_to_num(rows[:, rows.shape[1] // 10 :], nan=1)
    low, high = min(settled.min(), 0.9), max(min(settled.max(), MAX_RATIO_DRAWN), settled[:, -1].max(), 1.1)
    margin = 0.05 * (high - low)
    axes.set(title="Achieved over due weight, so far", xlabel="round", ylim=(low - margin, high + margin))
    axes.set_xlim(0.5, max(history.round.max(), 1) + 0.5)
    number_axis(axes.xaxis, whole=True)
    number_axis(axes.yaxis)
    axes.grid()
    return fig


def _percent(part: float) -> str:
    return "n/a" if np.isnan(part) else f"{100 * part:#.3g}%"


def add_shards(page: Page, history: History, shards: Mapping[str, ShardTotals], scores: Scores) -> None:
    """`shards` are from the summary or a checkpoint, and lack any shard that has come since."""
    achieved = _achieved(_with_names_now(history, shards))
    ratios = {name: achieved[name] / shard.due for name, shard in shards.items() if shard.due}
    ratios = dict(sorted(ratios.items(), key=lambda item: np.nan_to_num(item[1][-1])))
    page.heading("Shards")
    page.paragraph(
        "A shard is due its part of all samples. If it achieves that part of the weight in the steps, it has "
        "counted as it would in pooled data. The shards that are furthest below their due come first."
    )
    if ratios:
        caption = "A line that stays below 1 is a shard that the model has learned too little from."
        page.picture("Shards", _ratio_plot(history, ratios), caption)
    if not achieved.keys() <= shards.keys():
        page.paragraph("A shard's samples, due and holders are known from the run's next checkpoint on.")

    places = {name: place for place, name in enumerate(achieved)}
    names = [*ratios, *(name for name in achieved if name not in ratios)]
    head = ["shard", "in α", "samples", "due", "achieved", "achieved over due", "rounds missing", "holders"]
    rows = []
    for name in names:
        shard = shards.get(name)
        cells = ["n/a", "n/a", _percent(achieved[name][-1]), "n/a", "n/a", "n/a"]
        if shard:
            cells[:2] = f"{shard.samples:,}", _percent(shard.due)
            cells[3] = number(round(ratios[name][-1], 3) if name in ratios else None)
            cells[4:] = f"{shard.missing_rounds:,}", ", ".join(sorted(set(shard.holders.values())))
        changed = f" (was {', '.join(shard.earlier_names)})" if shard and shard.earlier_names else ""
        rows.append([name + changed, str(places[name]), *cells])
    _add_table(page, f"All {len(rows):,} shards", head, rows)

    if scores:
        metrics = list(dict.fromkeys(metric for each in scores.values() for metric in each))
        rows = [[name, *(number(each.get(metric)) for metric in metrics)] for name, each in scores.items()]
        page.paragraph("The newest scores of each shard, on the validation data that its holders have.")
        _add_table(page, f"The scores of {len(rows):,} shards", ["shard", *metrics], rows)


def _add_table(page: Page, title: str, head: list[str], rows: list[list[str]]) -> None:
    """A long table shows its first rows, and the whole when it is opened."""
    is_long = len(rows) > MAX_ROWS_OPEN
    if is_long:
        page.table(head, rows[:MAX_ROWS_OPEN])
    with page.details(title) if is_long else nullcontext():
        page.table(head, rows)
