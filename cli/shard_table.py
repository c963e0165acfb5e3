"""A table of the shards of local data, for `gc-master status` and for the summary of a run."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from rich import box
from rich.console import Console
from rich.table import Table

from ..common.text import format_scores, printable

MAX_SHARDS_SHOWN, MAX_HOLDERS_SHOWN = 16, 3


@dataclass(frozen=True)
class ShardRow:
    """One shard. `missing` is what to say of its lack of holders, if anything."""

    name: str
    samples: int
    due: float
    achieved: float
    holders: Sequence[str]
    missing: str = ""
    scores: Mapping[str, float | None] = field(default_factory=dict)


def holder_names(holders: Sequence[str]) -> str:
    """
    >>> holder_names(["d", "a", "c", "b", "e"])
    'a, b, c and 2 more'
    """
    names, hidden = sorted(set(holders)), len(set(holders)) - MAX_HOLDERS_SHOWN
    shown = ", ".join(printable(name, 40) for name in names[:MAX_HOLDERS_SHOWN])
    return shown + (f" and {hidden:,} more" if hidden > 0 else "")


def worst_first(rows: Sequence[ShardRow]) -> list[ShardRow]:
    """Those that were missing, and then those that have had the least of their due."""
    return sorted(rows, key=lambda row: (not row.missing, row.achieved / row.due if row.due else 1, row.name))


def print_shards(console: Console, rows: Sequence[ShardRow], missing_heading: str) -> None:
    shown = worst_first(rows)[:MAX_SHARDS_SHOWN]
    any_missing = any(row.missing for row in shown)
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, collapse_padding=True)
    table.add_column("shard", no_wrap=True)
    for heading in ("samples", "due", "achieved", *([missing_heading] if any_missing else [])):
        table.add_column(heading, justify="right", no_wrap=True)
    table.add_column("holders", overflow="fold")
    for row in shown:
        weights = (f"{100 * part:#.3g}".removesuffix(".") + "%" for part in (row.due, row.achieved))
        missing = [row.missing] if any_missing else []
        cells = printable(row.name), f"{row.samples:,}", *weights, *missing, holder_names(row.holders)
        table.add_row(*cells)
    console.print(table)
    if len(rows) > len(shown):
        console.print(f"these are the worst {len(shown)} of {len(rows):,} shards", soft_wrap=True)
    for row in shown:
        if row.scores:
            console.print(printable(f"shard {row.name}: {format_scores(row.scores)}"), soft_wrap=True)
