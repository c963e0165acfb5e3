"""The parts of a page that are about workers, the same for a simulation and a live run."""

from collections.abc import Mapping
from contextlib import nullcontext
from typing import Any

from ..common.text import duration
from ..planner.latency import fit
from .history import BITS, BUSY, COUNTED, FAILED, LAG, LATE, MAX_RESPONSES, ROUNDS, SHARE, History, P
from .latency_plots import MAX_PANELS, latency_map, latency_panels
from .page import Page
from .round_plots import MAX_BY_NAME, round_details

MAX_ROWS_OPEN = 12


def add_latencies(page: Page, history: History, config: Mapping[str, Any]) -> None:
    cluster = config.get("cluster")
    shifted = not isinstance(cluster, dict) or cluster.get("latency_model") != "exponential"
    caption = (
        "The chance that an answer takes longer than t; at the deadline, that is the chance of being late. "
        "A late round only shows that the answer took longer than its deadline, and a failure never arrives."
    )
    if len(history.round) > MAX_RESPONSES:
        caption += f" From each worker's newest {MAX_RESPONSES:,} rounds."
    count = len(history.workers)
    if count > MAX_PANELS:
        caption = f"{MAX_PANELS} of {count:,} workers, from the fastest to the slowest. {caption}"
    page.picture("Latency", latency_panels(history, shifted=shifted), caption)
    if count > MAX_PANELS:
        caption = "A row for each worker. The line is the median deadline; white is beyond any observation."
        page.picture("Latency of all workers", latency_map(history, shifted=shifted), caption)
    rows = []
    for worker in history.workers:
        model = fit(*worker.observed(), shifted=shifted)
        cells = map(duration, (model.shift, model.shift + 1 / model.rate)) if model.rate else ("n/a", "n/a")
        rows.append((worker.name, *cells))
    with page.details("The fitted models"):
        page.table(("worker", "shift", "mean latency"), rows)


def add_rounds(page: Page, history: History, title: str) -> None:
    part = "shard" if history.shard_weights else "partition"
    caption = f"α is how much of each {part} a worker covers. White means no share, or no part of the {part}."
    if history.shard_weights:
        caption += " The table of shards gives their numbers."
    if history.sums[..., LAG].any():
        caption += " Under overlap everyone draws from all partitions, and a late upload can count later."
    if len(history.workers) > MAX_BY_NAME:
        caption += " In the pictures over rounds, the most punctual workers are on top."
    page.picture(title, round_details(history), caption)
    head: tuple[str, ...] = (
        "worker",
        "rounds with a share",
        "late",
        "failed",
        "mean p",
        "mean bits",
        "mean share",
    )
    head += ("busy", "mean lag")
    rows = []
    for worker, sums in zip(history.workers, history.sums.sum(axis=1), strict=True):
        mean = sums / sums[ROUNDS]
        counts = f"{sums[ROUNDS]:,.0f}", f"{mean[LATE]:.1%}", f"{mean[FAILED]:.1%}"
        plan, use = (f"{mean[P]:.2f}", f"{mean[BITS]:.1f}", f"{mean[SHARE]:.2%}"), ("n/a", "n/a")
        if sums[COUNTED] and worker.seconds:  # older logs do not say what counted
            use = f"{min(sums[BUSY] / worker.seconds, 1):.0%}", f"{sums[LAG] / sums[COUNTED]:.1f}"
        rows.append((worker.name, *counts, *plan, *use))
    with page.details(f"All {len(rows):,} workers") if len(rows) > MAX_ROWS_OPEN else nullcontext():
        page.table(head, rows)
