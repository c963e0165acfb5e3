"""The page for a run folder, whether the run has ended, is going on or was killed."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from ..common.files import text_lines
from ..common.text import byte_size, duration
from ..rounds.records import Evaluation, Summary, parse_rounds
from .history import History, history_of
from .inputs import checkpointed_shards, read_config, read_evaluations, read_summary
from .loss_plots import MAX_METRICS, evaluation_scores, training_loss
from .page import Page, number
from .shard_section import add_shards
from .worker_sections import add_latencies, add_rounds


def _add_totals(page: Page, history: History, summary: Summary | None) -> None:
    if not summary:
        page.paragraph("The run is still going, or was stopped before it could write a summary.")
    else:
        page.paragraph(f"The run ended early: {summary.error}" if summary.error else "The run finished.")
    losses = history.loss[~np.isnan(history.loss)]
    totals = {
        "rounds": f"{history.round[-1]:,.0f}",
        "steps": f"{len(losses):,}",
        "time": duration(history.seconds[-1]),
        "workers": f"{len(history.workers):,}",
        "up": byte_size(history.bits[-1] / 8),
        "down": byte_size(history.bytes_down),
        "last loss": number(losses[-1] if len(losses) else None),
        "last deadline": duration(history.deadline[-1]),
    } | ({"parameters": f"{summary.parameters:,}"} if summary else {})
    if history.speedup:
        totals["speed-up over the fastest worker"] = f"about {history.speedup:.1f}"
    page.table(list(totals), [list(totals.values())], words=True)


def _add_scores(page: Page, evaluations: list[Evaluation], summary: Summary | None) -> None:
    newest: Mapping[str, float | None]
    if summary and summary.metrics:
        after, newest = summary.rounds, summary.metrics
    elif evaluations:
        after, newest = evaluations[-1].round, evaluations[-1].metrics
    else:
        return
    page.heading("Evaluations")
    page.table(("metric", f"after round {after:,}"), [(name, number(each)) for name, each in newest.items()])
    if len(evaluations) > 1:
        which = f"The first {MAX_METRICS} of the" if len(newest) > MAX_METRICS else "The"
        page.picture("Evaluations", evaluation_scores(evaluations), f"{which} task's scores.")


def run_page(folder: Path) -> Page:
    config, summary = read_config(folder / "config.json"), read_summary(folder / "summary.json")
    evaluations = [each for each in read_evaluations(folder / "evaluations.jsonl") if each.metrics]
    path = folder / "rounds.jsonl"
    history = history_of(parse_rounds(text_lines(path), path))
    if summary and summary.rounds < history.round[-1]:
        summary = None  # the run was resumed since
    page = Page(f"Run {folder.resolve().name}")
    _add_totals(page, history, summary)
    page.heading("Training loss")
    page.picture("Loss", training_loss(history), "The loss on the batches of the workers that were on time.")
    _add_scores(page, evaluations, summary)
    if history.shard_weights:
        shards = summary.shards if summary else checkpointed_shards(folder)
        newest = summary if summary and summary.metrics else evaluations[-1] if evaluations else None
        add_shards(page, history, shards, newest.shard_metrics if newest else {})
    if history.workers:
        page.heading("Latency")
        add_latencies(page, history, config)
        page.heading("Workers")
        add_rounds(page, history, "Workers")
    page.settings(config)
    return page
