"""Show a run: live on a terminal, as plain log lines elsewhere, and as a table at the end."""

from __future__ import annotations

import asyncio
import logging
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING

from rich import box
from rich.console import Console, Group
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.table import Table
from rich.text import Text

from ..common.text import byte_size, duration, format_scores, printable
from .shard_table import ShardRow, print_shards

if TYPE_CHECKING:  # `gc-master status` starts without NumPy
    from ..rounds.records import Summary, Totals

log = logging.getLogger(__name__)

HEADINGS = ("p", "bits", "share", "busy", "lag", "latency", "rounds")
MAX_ROWS = 16
REFRESH_SECONDS = 0.25


def pace(samples_per_second: float | None, seconds_left: float | None) -> list[str]:
    """
    >>> pace(1234.5, 4000)
    ['1,234 samples/s', '1:06:40 left']
    """
    if samples_per_second is None or seconds_left is None:
        return []
    rate = f"{samples_per_second:,.0f}" if samples_per_second >= 100 else f"{samples_per_second:.3g}"
    minutes, seconds = divmod(round(seconds_left), 60)
    hours, minutes = divmod(minutes, 60)
    return [f"{rate} samples/s", f"{hours}:{minutes:02}:{seconds:02} left"]


def progress_line(totals: Totals, rounds: int) -> str:
    parts = [f"round {totals.rounds}/{rounds}"]
    if totals.loss is not None:
        parts.append(f"loss {totals.loss:.4g}")
    parts += pace(totals.samples_per_second, totals.seconds_left(rounds))
    if totals.deadline is not None:
        parts.append(f"deadline {duration(totals.deadline)}")
    if totals.speedup is not None:
        parts.append(f"speed-up {totals.speedup:.2f}")
    return ", ".join([*parts, f"up {byte_size(totals.bytes_up)}", f"down {byte_size(totals.bytes_down)}"])


def empty_worker_table(headings: Sequence[str], *, left: str = "") -> Table:
    """A column of names, and one for each heading. All are aligned right, except the one named `left`."""
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, collapse_padding=True)
    table.add_column("worker", overflow="fold", min_width=8)
    for heading in headings:
        table.add_column(heading, justify="left" if heading == left else "right", no_wrap=True)
    return table


def _cells(totals: Totals, name: str) -> list[str]:
    w = totals.workers.get(name)
    if not w:
        return [""] * len(HEADINGS)
    plan, latency = [f"{w.p:.2f}", f"{w.bits:g}", f"{w.share:.1%}"], duration(w.latency) if w.latency else ""
    return [*plan, f"{w.busy:.0%}", f"{w.lag:.1f}", latency, str(w.rounds)]


def _live_table(totals: Totals, states: Mapping[str, str]) -> Table:
    """The workers that are connected now, and no more than fit on a screen."""
    table = empty_worker_table([*HEADINGS, "state"])
    for name in sorted(states)[:MAX_ROWS]:
        table.add_row(Text(printable(name)), *_cells(totals, name), states[name])
    if len(states) > MAX_ROWS:
        table.add_row(f"and {len(states) - MAX_ROWS} more")
    return table


async def show_progress(totals: Totals, rounds: int, states: Callable[[], Mapping[str, str]]) -> None:
    """Runs until cancelled."""
    console = Console(stderr=True)
    if not console.is_terminal or console.is_dumb_terminal:
        shown, pause = totals.rounds, 2.0
        while True:
            await asyncio.sleep(pause)
            if totals.rounds > shown:
                shown, pause = totals.rounds, min(30.0, pause * 1.1)
                log.info("%s", progress_line(totals, rounds))
    # Drawn by rich's own thread, so that a terminal which is paused does not pause the rounds.
    with Live(console=console, transient=True, refresh_per_second=1 / REFRESH_SECONDS) as live:
        while True:
            bar = ProgressBar(rounds, totals.rounds, width=min(console.width, 72))
            view = Group(Text(progress_line(totals, rounds)), bar, Text(), _live_table(totals, states()))
            await asyncio.to_thread(live.update, view)
            await asyncio.sleep(REFRESH_SECONDS)


def _shard_rows(summary: Summary) -> list[ShardRow]:
    rows = []
    for name, shard in summary.shards.items():
        rounds, holders = shard.missing_rounds, list(shard.holders.values())
        missing = f"{rounds:,} round{'s' * (rounds > 1)}" if rounds else ""
        scores = summary.shard_metrics.get(name, {})
        rows.append(ShardRow(name, shard.samples, shard.due, shard.achieved, holders, missing, scores))
    return rows


def print_summary(summary: Summary, folder: str) -> None:
    console = Console(highlight=False, markup=False, emoji=False)
    sent = summary.bytes_up + summary.bytes_down
    length = f"{summary.rounds} rounds in {duration(summary.seconds)}, {summary.parameters:,} parameters"
    traffic = f"{byte_size(summary.bytes_up)} up and {byte_size(summary.bytes_down)} down"
    if summary.float32_bytes > 1.05 * sent > 0:
        saved, ratio = byte_size(summary.float32_bytes - sent), summary.float32_bytes / sent
        traffic += f": {saved} saved, {ratio:.1f} times fewer bytes than float32"
    speed = (
        f"about {summary.speedup:.1f} times the samples a second of the fastest worker alone"
        if summary.speedup
        else ""
    )
    table = empty_worker_table(HEADINGS)
    for name in sorted(summary.workers):
        table.add_row(Text(printable(name)), *_cells(summary, name))
    console.print(Group(Text(), table, Text()))
    if summary.shards:
        print_shards(console, _shard_rows(summary), "missing")
        console.print()
    scores = [format_scores(summary.metrics)]
    if summary.best:
        scores.append(f"the best was round {summary.best.round}: {format_scores(summary.best.metrics)}")
    for line in filter(None, [length, speed, traffic, *scores, f"saved in {folder}"]):
        console.print(printable(line), soft_wrap=True)
