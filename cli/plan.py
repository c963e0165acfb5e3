"""`gc-master plan`: show what the planner makes of given straggler probabilities, without training."""

from __future__ import annotations

import json
import math
from typing import TYPE_CHECKING, Annotated

from typer import Option

if TYPE_CHECKING:
    from ..planner import Plan

# NumPy, the codecs and rich are imported inside the functions, so that --help is quick.


def plan_command(
    p: Annotated[str, Option("--p", metavar="P1,P2,...", help="Each worker's probability of being late.")],
    total_bits: Annotated[int, Option(help="Bits a coordinate, summed over the workers.")],
    partitions: Annotated[int, Option(help="How many parts the data is cut into.")],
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
    """Show each worker's bits, share and partitions for given straggler probabilities."""
    from ..codec import get
    from ..planner import PlanError, plan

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

    result = plan(
        probabilities,
        total_bits,
        partitions,
        variance=lambda bits: quantizer.variance(bits, dimension),
        widths=quantizer.widths,
        eta=weight,
        allocator=allocator,
        noise=noise,
    )
    if as_json:
        print(_json(result))
    else:
        _print_table(result)


def _json(plan: Plan) -> str:
    def finite(value: float) -> float | None:  # JSON has no infinity
        return value if math.isfinite(value) else None

    fields = {name: getattr(plan, name).tolist() for name in ("p", "bits", "shares", "alpha", "decoding")}
    fields["costs"] = [finite(cost) for cost in plan.costs.tolist()]
    fields |= {"utility": plan.utility, "error_bound": finite(plan.error_bound), "eta": plan.eta}
    return json.dumps(fields, allow_nan=False)


def _print_table(plan: Plan) -> None:
    from rich import box
    from rich.console import Console
    from rich.table import Table

    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for heading in ["worker", "p", "bits", "cost", "share", "partitions"]:
        table.add_column(heading, justify="right")
    for i, row in enumerate(plan.alpha):
        share, partitions = f"{100 * plan.shares[i]:.3g}%", _span((row.nonzero()[0] + 1).tolist())
        cost = f"{plan.costs[i]:.4g}"
        table.add_row(str(i + 1), f"{plan.p[i]:g}", str(plan.bits[i]), cost, share, partitions)
    Console().print(table)
    print(f"\nutility      {plan.utility:.4g} (sum of 1 / cost, at eta = {plan.eta:.4g})")
    if math.isfinite(plan.error_bound):
        print(f"error bound  {plan.error_bound:.4g} times the largest squared norm of a partition's gradient")
    else:
        print("error bound  none: no worker ever answers in time")


def _span(partitions: list[int]) -> str:
    """A worker's partitions are always consecutive."""
    if not partitions:
        return "none"
    return f"{partitions[0]}-{partitions[-1]}" if len(partitions) > 1 else str(partitions[0])
