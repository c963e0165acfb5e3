"""The page for a simulation: the schemes side by side, and then each one's rounds."""

import math
import os
from collections import Counter
from collections.abc import Iterable, Mapping
from pathlib import Path
from statistics import fmean, mean, stdev

from ..common.files import text_lines
from ..common.text import duration
from ..rounds.records import parse_rounds
from ..rounds.results import AtRate, Results, SchemeResult
from .history import FAILED, LATE, ROUNDS, History, history_of
from .inputs import read_results, rounds_path
from .loss_plots import scheme_losses
from .page import Page, number
from .worker_sections import add_latencies, add_rounds


def _mean_and_deviation(values: Iterable[float | None]) -> str:
    """Mean ± sample standard deviation, of those that there are."""
    known = [value for value in values if value is not None and math.isfinite(value)]
    if len(known) < 2:
        return number(known[0] if known else None)
    return f"{number(mean(known))} ± {stdev(known):.2g}"


def _final_loss(at: AtRate) -> str:
    failed, seeds = at.final_loss.count(None), len(at.final_loss)
    if failed == seeds:
        return f"{failed} of {seeds} failed"
    return _mean_and_deviation(at.final_loss) + (f" ({failed} of {seeds} failed)" if failed else "")


def _bit_count(count: float) -> str:
    for size, prefix in ((1e12, "T"), (1e9, "G"), (1e6, "M"), (1e3, "k")):
        if count >= size:
            return f"{count / size:.4g} {prefix}bit"
    return f"{count:.0f} bit"


def _add_table(page: Page, runs: Mapping[str, AtRate], rate: str) -> None:
    metrics = list(dict.fromkeys(name for at in runs.values() for seed in at.metrics for name in seed))
    rows = [
        [
            label,
            "the task's" if at.lr is None else number(at.lr),
            _final_loss(at),
            duration(fmean(at.seconds)),
            _bit_count(at.bits_sent),
            _bit_count(at.bits_received),
            *(_mean_and_deviation(seed.get(name) for seed in at.metrics) for name in metrics),
        ]
        for label, at in runs.items()
    ]
    page.table(["scheme", rate, "final loss", "time", "sent", "in time", *metrics], rows)
    errors = Counter((label, error) for label, at in runs.items() for error in at.errors if error)
    if failures := [(label, str(count), error) for (label, error), count in errors.items()]:
        page.table(("scheme", "failed seeds", "error"), failures, words=True)


def _add_results(page: Page, results: Results) -> None:
    page.heading("Results")
    page.paragraph(
        "Mean ± standard deviation over the seeds that finished. The final loss is on training data, "
        "and the columns after the bits are the task's own scores."
    )
    _add_table(page, results.schemes, "rate")
    if tuned := {label: scheme.tuned for label, scheme in results.schemes.items() if scheme.tuned}:
        page.paragraph("At the best of the rates tried for each scheme:")
        _add_table(page, tuned, "tuned rate")


def _add_scheme(page: Page, label: str, scheme: SchemeResult, history: History | None) -> None:
    with page.details(label):
        if not history:
            page.paragraph(f"No rounds to show: {scheme.rounds_file} is missing or empty.")
        elif history.workers:
            if history.speedup:
                page.paragraph(
                    f"About {history.speedup:.1f} times the samples a second of the fastest worker alone."
                )
            add_rounds(page, history, f"Workers: {label}")
        if scheme.grid:
            losses = ["failed" if loss is None else number(loss) for _, loss in scheme.grid]
            page.table(["rate tried", *(number(lr) for lr, _ in scheme.grid)], [["final loss", *losses]])


def _latency_evidence(history: History) -> tuple[bool, float]:
    """How much a scheme's rounds say about latency: one may have no stragglers, or leave workers out."""
    return bool(history.sums[..., [LATE, FAILED]].any()), history.sums[..., ROUNDS].sum()


def simulation_page(folder: Path) -> Page:
    results = read_results(folder / "results.json")
    paths = {label: rounds_path(folder, scheme.rounds_file) for label, scheme in results.schemes.items()}
    histories = {
        label: history_of(parse_rounds(text_lines(path), path))
        for label, path in paths.items()
        if os.path.isfile(path) and os.path.getsize(path)  # a run can fail before its first round ends
    }
    page = Page(f"Simulation {folder.resolve().name}")
    page.paragraph(results.stragglers)
    page.paragraph(f"{results.parameters:,} parameters. Seeds: {', '.join(map(str, results.seeds))}.")
    page.heading("Loss")
    caption = (
        "A line is the mean over the seeds that finished, and its band runs from the lowest to the highest."
    )
    page.picture("Loss", scheme_losses(results.schemes), caption)
    _add_results(page, results)
    if seen := {label: history for label, history in histories.items() if history.workers}:
        label = max(seen, key=lambda label: _latency_evidence(seen[label]))
        page.heading("Latency")
        page.paragraph(
            f"Schemes meet the same stragglers, except that ideal has none. "
            f"These are the first seed's, under {label}."
        )
        add_latencies(page, seen[label], results.config)
    page.heading("Each scheme's first seed")
    for label, scheme in results.schemes.items():
        _add_scheme(page, label, scheme, histories.get(label))
    page.settings(results.config)
    return page
