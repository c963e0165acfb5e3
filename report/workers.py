"""The parts of a page that are about workers, the same for a simulation and a live run."""

from collections.abc import Mapping
from typing import Any

from ..common.text import duration
from .history import BITS, FAILED, LATE, MAX_RESPONSES, ROUNDS, SHARE, History, P
from .latencies import MAX_PANELS, fit_of, latency_map, latency_panels
from .page import Page
from .rounds import MAX_BY_NAME, round_details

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
    fits = [(worker.name, fit_of(worker, shifted=shifted)) for worker in history.workers]
    rows = [
        (name, duration(fit.shift), duration(fit.shift + 1 / fit.rate)) if fit.rate else (name, "n/a", "n/a")
        for name, fit in fits
    ]
    with page.details("The fitted models"):
        page.table(("worker", "shift", "mean latency"), rows)


def add_rounds(page: Page, history: History, title: str) -> None:
    caption = (
        "α is how much of each partition a worker covers. White means no share, or no part of the partition."
    )
    if len(history.workers) > MAX_BY_NAME:
        caption += " In the pictures over rounds, the most punctual workers are on top."
    page.picture(title, round_details(history), caption)
    head = ("worker", "rounds with a share", "late", "failed", "mean p", "mean bits", "mean share")
    rows = []
    for worker, sums in zip(history.workers, history.sums.sum(axis=1), strict=True):
        mean = sums / sums[ROUNDS]
        counts = f"{sums[ROUNDS]:,.0f}", f"{mean[LATE]:.1%}", f"{mean[FAILED]:.1%}"
        rows.append((worker.name, *counts, f"{mean[P]:.2f}", f"{mean[BITS]:.1f}", f"{mean[SHARE]:.2%}"))
    if len(rows) <= MAX_ROWS_OPEN:
        page.table(head, rows)
    else:
        with page.details(f"All {len(rows):,} workers"):
            page.table(head, rows)
