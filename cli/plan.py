"""`gc-master plan`: show what the planner makes of given straggler probabilities, without training."""

from __future__ import annotations

import json
import math
import re
from functools import partial
from typing import TYPE_CHECKING, Annotated

from typer import Option

if TYPE_CHECKING:
    from ..planner import Plan
    from ..planner.holdings import Holdings

# NumPy, the codecs and rich are imported inside the functions, so that --help is quick.


def plan_command(
    p: Annotated[str, Option("--p", metavar="P1,P2,...", help="Each worker's probability of being late.")],
    total_bits: Annotated[int, Option(help="Bits a coordinate, summed over the workers.")],
    partitions: Annotated[
        int | None, Option(help="How many parts the data is cut into, where every worker has all of it.")
    ] = None,
    shard_sizes: Annotated[
        str | None, Option(metavar="N1,N2,...", help="In place of --partitions: the samples in each shard.")
    ] = None,
    holdings: Annotated[
        str | None,
        Option(
            metavar="1+2,2+3,...",
            help="The shards that each worker holds, numbered from 1.",
            show_default="one shard each, in order",
        ),
    ] = None,
    codec: Annotated[str, Option(metavar="NAME", help="As coding.codec.")] = "rotated",
    dimension: Annotated[
        int, Option(help="The model's number of parameters, on which qsgd's error depends.")
    ] = 5_400_000,
    eta: Annotated[
        str | None,
        Option(
            metavar="NUMBER|balanced",
            help="The weight of quantization error against straggling.",
            show_default="1, but balanced for qsgd",
        ),
    ] = None,
    allocator: Annotated[
        str, Option(metavar="NAME", help="dp (exact), fast (the paper's), greedy, equal or lagrangian.")
    ] = "dp",
    noise: Annotated[
        float, Option(help="A mini-batch gradient's variance over the true one's squared norm; 0 ignores it.")
    ] = 0.0,
    as_json: Annotated[bool, Option("--json", help="Print JSON in place of the table.")] = False,
) -> None:
    """Show each worker's bits, share and data for given straggler probabilities."""
    from ..codec import get
    from ..planner import PlanError, plan
    from ..planner.planning import plan_holdings

    try:
        probabilities = [float(item) for item in p.split(",")]
    except ValueError:
        raise PlanError(f"--p must be numbers with commas between, such as 0.1,0.5,0.9, not {p!r}.") from None
    if dimension < 1:
        raise PlanError(f"--dimension must be at least 1, not {dimension}.")
    try:
        quantizer = get(codec)
    except ValueError as error:
        raise PlanError(str(error)) from None
    weight: float | str = "balanced" if codec == "qsgd" else 1.0
    if eta is not None:
        try:
            weight = float(eta)
        except ValueError:
            weight = eta  # a word, which the planner checks

    if shard_sizes is not None and partitions is None:
        held = _read_holdings(holdings, _read_sizes(shard_sizes), len(probabilities))
        make_plan = partial(plan_holdings, probabilities, total_bits, held)
    elif partitions is not None and shard_sizes is None and holdings is None:
        held, make_plan = None, partial(plan, probabilities, total_bits, partitions)
    else:
        raise PlanError(
            "give either --partitions, if every worker has all the data, "
            "or --shard-sizes and --holdings, if each has only some."
        )
    result = make_plan(
        variance=lambda bits: quantizer.variance(bits, dimension),
        widths=quantizer.widths,
        eta=weight,
        allocator=allocator,
        noise=noise,
    )
    if as_json:
        print(_json(result, held))
    else:
        _print_table(result, held)


def _counts(text: str, separator: str) -> list[int] | None:
    """None unless all are whole numbers from 1 up."""
    items = text.split(separator)
    if all(re.fullmatch(r"\s*0*[1-9][0-9]{0,17}\s*", item) for item in items):
        return [int(item.strip().lstrip("0")) for item in items]
    return None


def _read_sizes(text: str) -> list[int]:
    from ..planner import PlanError

    sizes = _counts(text, ",")
    if sizes is None:
        raise PlanError(f"--shard-sizes must be whole numbers from 1 up, as in 600,250,150, not {text!r}.")
    return sizes


def _read_holdings(text: str | None, sizes: list[int], workers: int) -> Holdings:
    from ..planner import PlanError
    from ..planner.holdings import Holdings

    if text is None:
        if len(sizes) != workers:
            raise PlanError(
                f"--p has {workers} and --shard-sizes has {len(sizes)}. Say who holds what with --holdings."
            )
        return Holdings.of([[j] for j in range(workers)], sizes)
    entries = text.split(",")
    if len(entries) != workers:
        raise PlanError(
            f"--p has {workers} and --holdings has {len(entries)}. "
            "Give one entry a worker, with + between its shards, as in 1+2,2+3,3."
        )
    held = []
    for worker, entry in enumerate(entries, start=1):
        shards = _counts(entry, "+")
        if shards is None or max(shards) > len(sizes):
            raise PlanError(
                f"--holdings gives worker {worker} {entry!r}. It needs shards from 1 to {len(sizes)}, "
                "numbered as in --shard-sizes, with + between."
            )
        held.append(sorted({shard - 1 for shard in shards}))
    if unheld := set(range(len(sizes))).difference(*held):
        raise PlanError(
            f"no worker holds shard {min(unheld) + 1}. Add it to --holdings, or take it out of --shard-sizes."
        )
    return Holdings.of(held, sizes)


def _json(plan: Plan, holdings: Holdings | None) -> str:
    def finite(value: float) -> float | None:  # JSON has no infinity
        return value if math.isfinite(value) else None

    fields = {name: getattr(plan, name).tolist() for name in ("p", "bits", "shares", "alpha", "decoding")}
    fields["costs"] = [finite(cost) for cost in plan.costs.tolist()]
    fields |= {"utility": plan.utility, "error_bound": finite(plan.error_bound), "eta": plan.eta}
    if holdings:
        fields["due"] = holdings.due.tolist()
        fields["holdings"] = [(row.nonzero()[0] + 1).tolist() for row in holdings.held.toarray()]
    return json.dumps(fields, allow_nan=False)


def _print_table(plan: Plan, holdings: Holdings | None) -> None:
    from rich import box
    from rich.console import Console
    from rich.table import Table

    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for heading in ["worker", "p", "bits", "cost", "share", "shards" if holdings else "partitions"]:
        table.add_column(heading, justify="left" if heading == "shards" else "right")
    for i, row in enumerate(plan.alpha):
        data = _parts((row / holdings.due).tolist()) if holdings else _span((row.nonzero()[0] + 1).tolist())
        cost, share = f"{plan.costs[i]:.4g}", f"{100 * plan.shares[i]:.3g}%"
        table.add_row(str(i + 1), f"{plan.p[i]:g}", str(plan.bits[i]), cost, share, data)
    Console().print(table)
    print()
    if not holdings:
        print(f"utility      {plan.utility:.4g} (sum of 1 / cost, at eta = {plan.eta:.4g})")
    if math.isfinite(plan.error_bound):
        unit = "shard" if holdings else "partition"
        print(f"error bound  {plan.error_bound:.4g} times the largest squared norm of a {unit}'s gradient")
    elif holdings and len(lost := plan.alpha[plan.p == 1].sum(axis=0).nonzero()[0]):
        print(f"error bound  none: no holder of shard {' or '.join(map(str, lost + 1))} ever answers in time")
    else:
        print("error bound  none: no worker ever answers in time")


def _parts(fractions: list[float]) -> str:
    """How much of each shard a worker covers."""
    parts = [f"{100 * part:.3g}% of {shard}" for shard, part in enumerate(fractions, start=1) if part]
    return ", ".join(parts) or "none"


def _span(partitions: list[int]) -> str:
    """A worker's partitions are always consecutive."""
    if not partitions:
        return "none"
    return f"{partitions[0]}-{partitions[-1]}" if len(partitions) > 1 else str(partitions[0])
