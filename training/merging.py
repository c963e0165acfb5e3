"""Merge what several workers, or the ranks of a site, did to the same buffers."""

from collections.abc import Callable, Iterable, Mapping
from enum import StrEnum

import torch

from ..codec import NonFiniteError
from ..common.errors import Unsupported

Tensors = Mapping[str, torch.Tensor]


class Rule(StrEnum):
    """How the workers' results for one buffer become the result that a single process would have."""

    MEAN = "mean"  # weighted by share. Whole numbers follow the largest share
    SUM = "sum"  # a count or a total: each worker sends what it added
    MAX = "maximum"
    MIN = "minimum"
    TABLE = "table"  # each value is the mean over those who changed it. The others send NaN in its place


def outgoing(after: Tensors, before: Tensors, rules: Mapping[str, Rule]) -> dict[str, torch.Tensor]:
    """What a worker sends for the buffers that its batch changed."""
    sent = dict(after)
    for name, new in after.items():
        if (rule := rules.get(name, Rule.MEAN)) is Rule.MEAN:
            continue
        old = before[name].to(new.device)
        if rule is Rule.SUM:
            sent[name] = new - old
        elif rule is Rule.TABLE:
            if not new[~old.isnan()].isfinite().all():
                raise NonFiniteError(f'the buffer "{name}" is not finite')
            sent[name] = new.masked_fill(new == old, torch.nan)
        elif (new < old if rule is Rule.MAX else new > old).any():
            raise Unsupported(
                f'the buffer "{name}" behaved as a running {rule} in the first batches, and has now gone '
                "back, so the workers' values cannot be merged. Give it persistent=False."
            )
    return sent


def is_usable(sent: torch.Tensor, rule: Rule) -> bool:
    """A running maximum or minimum may still hold the infinity that it began with."""
    if not sent.is_floating_point():
        return True
    values = sent.double()
    if rule in (Rule.MAX, Rule.MIN):
        return not (values.isnan() | (values == (torch.inf if rule is Rule.MAX else -torch.inf))).any()
    return not (values.isinf() if rule is Rule.TABLE else ~values.isfinite()).any()


def merge(
    changes: Iterable[tuple[float, Tensors]], current: Tensors, rules: Mapping[str, Rule]
) -> dict[str, torch.Tensor]:
    """From each worker's weight and what it sent, to the new values of the buffers that any changed."""
    merged: dict[str, torch.Tensor] = {}
    weights: dict[str, float | torch.Tensor] = {}
    for weight, buffers in changes:
        for name, sent in buffers.items():
            rule, so_far = rules.get(name, Rule.MEAN), weights.get(name, 0.0)
            if rule in _EXACT:
                merged[name] = _EXACT[rule](merged.get(name, current[name]), sent)
            elif rule is Rule.TABLE:
                merged[name] = sent.double().nan_to_num() * weight + merged.get(name, 0.0)
                weights[name] = (~sent.isnan()).double() * weight + so_far
            elif sent.is_floating_point():
                merged[name], weights[name] = sent.double() * weight + merged.get(name, 0.0), so_far + weight
            elif weight >= so_far:
                merged[name], weights[name] = sent, weight
    for name, total in weights.items():
        if current[name].is_floating_point():
            mean = (merged[name] / total).to(current[name].dtype)
            merged[name] = mean.where(total > 0, current[name]) if isinstance(total, torch.Tensor) else mean
    return merged


_EXACT: dict[Rule, Callable[[torch.Tensor, torch.Tensor], torch.Tensor]] = {
    Rule.SUM: torch.add,
    Rule.MAX: torch.maximum,
    Rule.MIN: torch.minimum,
}
