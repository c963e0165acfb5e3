"""Find the rule by which each changing buffer must be merged, from what it does in a few trial batches."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch

from ..common.errors import Unsupported
from ..planner.code import IntArray
from .merging import Rule, Tensors
from .setup import Setup
from .trial_batches import copies, put_back, read_batch, run_batch, small_batches

TOLERANCE = 1e-3


def find_rules(setup: Setup, changed_by: Mapping[str, IntArray]) -> dict[str, Rule]:
    """Each buffer comes with a batch that has changed it. Raises Unsupported if no rule fits one.

    One that the same batch no longer changes gets no rule, unless it is a running maximum or minimum.
    """
    groups: dict[bytes, list[str]] = {}
    for name, indices in changed_by.items():
        groups.setdefault(indices.tobytes(), []).append(name)
    rules: dict[str, Rule] = {}
    counts: list[str] = []
    for names in groups.values():
        rules |= _rules_by_batch(setup, names, changed_by[names[0]], counts)
    return rules


def _rules_by_batch(setup: Setup, names: list[str], a: IntArray, counts: list[str]) -> dict[str, Rule]:
    """`counts` has the buffers that are known to be sums, and gains those that this finds."""
    start = copies(setup.layout.buffers())
    b = next(batch for batch in small_batches(setup) if setup.samples < 2 or not np.array_equal(batch, a))

    def after(state: Tensors, indices: IntArray = a) -> dict[str, torch.Tensor]:
        put_back(setup, state)
        run_batch(setup, read_batch(setup, indices))
        return copies(setup.layout.buffers())

    with_a, with_b, doubled = after(start), after(start, b), after(start, np.tile(a, 2))
    again = after(with_a)
    settled = [name for name in names if _equal(with_a[name], again[name])]
    rules = {name: rule for name in settled if (rule := _extreme(name, start, after))}

    moving = [name for name in names if name not in rules and not _equal(start[name], with_a[name])]
    # What does not follow the data, such as a count of steps or an average of weights, all workers agree on.
    from_data = [name for name in moving if not _equal(with_a[name], with_b[name], doubled[name])]
    rules |= dict.fromkeys(moving, Rule.MEAN)
    for name in from_data:
        rules[name] = _rule(name, *(state[name] for state in (start, with_a, with_b, again, doubled)))

    # A mean is right only if it does not build on a count, and one worker's whole numbers only if they do not
    # build on their own past.
    averaged = [name for name in from_data if rules[name] is Rule.MEAN]
    counts += [name for name in from_data if rules[name] is Rule.SUM]
    causes = counts + [name for name in averaged if not start[name].is_floating_point()]
    if causes and averaged:
        moved = after(start | {name: _other_values(start[name]) for name in causes})
        for name in averaged:
            if not _close(moved[name], with_a[name]):
                raise _refusal(name, "depends both on the data and on a count or its own past")
    put_back(setup, start)
    return rules


def _extreme(name: str, start: Tensors, after: Callable[[Tensors], Tensors]) -> Rule | None:
    """A batch raises a running maximum from the lowest value there is, and leaves it at the highest."""
    buffer = start[name]
    if buffer.is_complex():
        return None
    limits: Any = (False, True)
    if buffer.dtype != torch.bool:
        info = torch.finfo(buffer.dtype) if buffer.is_floating_point() else torch.iinfo(buffer.dtype)
        limits = info.min, info.max
    try:
        filled = [torch.full_like(buffer, limit) for limit in limits]
        stays_low, stays_high = (torch.equal(after({**start, name: each})[name], each) for each in filled)
    except Exception:  # it may be an index
        return None
    return None if stays_low == stays_high else Rule.MAX if stays_high else Rule.MIN


def _other_values(tensor: torch.Tensor) -> torch.Tensor:
    return ~tensor if tensor.dtype == torch.bool else 2 * tensor + 3


def _numbers(tensor: torch.Tensor) -> torch.Tensor:
    return (torch.view_as_real(tensor) if tensor.is_complex() else tensor).double().nan_to_num(0, 0, 0)


def _close(one: torch.Tensor, other: torch.Tensor) -> bool:
    return bool((_numbers(one) - _numbers(other)).norm() <= 1e-6 * _numbers(one).norm())


def _equal(first: torch.Tensor, *others: torch.Tensor) -> bool:
    return all(torch.equal(_numbers(first), _numbers(other)) for other in others)


def _rule(
    name: str,
    start: torch.Tensor,
    a: torch.Tensor,
    b: torch.Tensor,
    again: torch.Tensor,
    doubled: torch.Tensor,
) -> Rule:
    """From a buffer at the start, after batch a or b, after a twice in a row, and after a twice as large."""
    change, next_change = _numbers(a) - _numbers(start), _numbers(again) - _numbers(a)
    other_change, size = _numbers(b) - _numbers(start), float(change.norm())
    adds_up = size and (next_change - change).norm() <= TOLERANCE * size
    if adds_up and (_numbers(doubled) - _numbers(start)).norm() > 1.5 * size:
        return Rule.SUM
    written, next_written = change != 0, next_change != 0
    if (next_written & ~written).sum() > (next_written & written).sum() or _shifts(start, a):
        raise _refusal(name, "is written in a new place by each batch, as a queue is")
    in_part = 2 * written.sum() <= written.numel() and not torch.equal(written, other_change != 0)
    return Rule.TABLE if in_part and start.is_floating_point() else Rule.MEAN


def _shifts(start: torch.Tensor, after: torch.Tensor) -> bool:
    """Whether most of what a batch wrote stood elsewhere before. Coarse numbers would do so by chance."""
    if start.dtype not in (torch.float32, torch.float64):
        return False
    written = after[(after != start) & (after != after.round())]
    return bool(2 * torch.isin(written, start).sum() > len(written))


def _refusal(name: str, why: str) -> Unsupported:
    return Unsupported(
        f'the buffer "{name}" {why}, so the workers\' values cannot be merged. Keep plain sums or a moving '
        "average, or give it persistent=False, which keeps one on each worker and saves none."
    )
