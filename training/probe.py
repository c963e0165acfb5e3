"""Take the loss and gradient of a fixed batch, to compare machines and to test that the loss is a mean."""

import itertools
import math
import platform
import random
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
import torch
from pydantic import BaseModel
from torch.nn import functional

from ..planner.code import IntArray
from .batch_loss import count_of, has_mean_over
from .setup import Setup, eval_modules, set_modes
from .trial_batches import (
    affordable,
    copies,
    put_back,
    read_batch,
    restoring,
    run_batch,
    shake,
    small_batches,
)

SKETCH, FOLD = 64, 4099
ROUNDING = 2**-9  # about what the coarser number formats of accelerators do to a value
MARGIN, TOLERANCE = 4, 0.01
REPEATS = 4  # an unseeded flip may fall alike a few times
MAX_PAIRS, PAIR_SECONDS = 12, 2.0


class Probe(BaseModel):
    """One fixed batch's result at the values that `model()` gives, in a few numbers."""

    values: list[float]  # a sketch of the model's
    loss: float
    gradient: list[float]  # a sketch
    # By how much the two move with the values' rounding, which stands for what differs between devices.
    loss_noise: float
    gradient_noise: float  # as a part of the gradient
    draws: bool  # the loss draws random numbers, which may depend on the platform
    platform: str


class _Result(NamedTuple):
    """What one batch gave."""

    loss: float
    gradient: torch.Tensor  # a sketch
    counted: float  # by the task's `mean_over`
    draws: bool


def sketch(tensors: Iterable[torch.Tensor]) -> torch.Tensor:
    """A linear map to a few numbers, which keeps distances to about 10%."""
    generator, folded = torch.Generator().manual_seed(0), torch.zeros(FOLD, dtype=torch.float64)
    for tensor in tensors:
        flat = tensor.detach().to_dense().real.flatten().float()
        rows = functional.pad(flat, (0, -len(flat) % FOLD)).view(-1, FOLD)
        signs = (torch.rand(len(rows), generator=generator) - 0.5).sign()
        folded += (signs.to(rows.device) @ rows).cpu()
    return (torch.rand(SKETCH, FOLD, generator=generator).double() - 0.5) @ folded


def _distance(one: torch.Tensor | list[float], other: torch.Tensor | list[float]) -> float:
    """As a part of the longer."""
    a, b = torch.as_tensor(one, dtype=torch.float64), torch.as_tensor(other, dtype=torch.float64)
    return float((a - b).norm()) / (max(float(a.norm()), float(b.norm())) or 1.0)


def _generators() -> object:
    _, keys, position, *_ = np.random.get_state()
    return torch.get_rng_state().tolist(), random.getstate(), np.asarray(keys).tolist(), position


def _result(setup: Setup, indices: IntArray) -> _Result:
    buffers, batch = copies(setup.layout.buffers()), read_batch(setup, indices)
    count, generator = count_of(setup.task, batch, len(indices)), _generators()
    try:
        loss = run_batch(setup, batch) if count else 0.0
    finally:
        put_back(setup, buffers)
    parameters = setup.layout.trainable.values()
    gradient = sketch(torch.zeros_like(p) if p.grad is None else p.grad for p in parameters)
    return _Result(loss, gradient, count, generator != _generators())


@contextmanager
def _calm(setup: Setup) -> Iterator[_Result]:
    """In eval mode, which turns dropout and BatchNorm's mixing off, if the loss can be taken in it."""
    in_eval_mode = set(eval_modules(setup.model))
    indices = next(small_batches(setup))
    with restoring(setup):
        try:
            shake(setup.layout.trainable.values(), seed=0)
            try:
                setup.model.eval()
                result = _result(setup, indices)
            except Exception:
                set_modes(setup.model, in_eval_mode)
                result = _result(setup, indices)
            yield result
        finally:
            set_modes(setup.model, in_eval_mode)


def take_probe(setup: Setup) -> Probe | None:
    """None if the batch gives no finite result here, or has randomness that no seed controls."""
    layout = setup.layout
    constant = {name: tensor for name, tensor in layout.buffers().items() if name not in layout.rules}
    tensors = (layout.trainable | layout.frozen | constant).values()
    values = sketch(tensor.detach().real.float().tanh().nan_to_num() for tensor in tensors)
    try:
        with _calm(setup) as first:
            indices = next(small_batches(setup))
            for _ in range(affordable(layout, REPEATS)):
                if _distance(first.gradient, _result(setup, indices).gradient) > TOLERANCE / 10:
                    return None
            shake(layout.trainable.values(), seed=1, size=ROUNDING)
            second = _result(setup, indices)
    except Exception:
        return None
    loss_noise, gradient_noise = abs(first.loss - second.loss), _distance(first.gradient, second.gradient)
    if not math.isfinite(loss_noise + gradient_noise):
        return None
    return Probe(
        values=values.tolist(),
        loss=first.loss,
        gradient=first.gradient.tolist(),
        loss_noise=loss_noise,
        gradient_noise=gradient_noise,
        draws=first.draws,
        platform=f"{layout.device.type} {platform.machine()} {torch.__version__}",
    )


def why_not_comparable(theirs: Probe | None, ours: Probe | None) -> str | None:
    if ours is None:
        return "the master gets no result for that batch, or not the same one twice"
    if theirs is None:
        return "it sent no result for that batch"
    if (len(theirs.values), len(theirs.gradient)) != (SKETCH, SKETCH):
        return "its result for the fixed batch is of another form"
    if _distance(theirs.values, ours.values) > TOLERANCE:
        return "its model() gives other values"
    if (theirs.draws or ours.draws) and theirs.platform != ours.platform:
        return "the loss draws random numbers, which differ between devices and versions"
    return None


def probe_difference(theirs: Probe | None, ours: Probe | None, owner: str) -> str | None:
    if not ours or not theirs or why_not_comparable(theirs, ours):
        return None
    allowed = MARGIN * max(theirs.loss_noise, ours.loss_noise) + TOLERANCE * abs(ours.loss)
    if abs(theirs.loss - ours.loss) > allowed:
        return f"its loss on a fixed batch, {theirs.loss:.4g}, differs from {owner}, {ours.loss:.4g}."
    distance = _distance(theirs.gradient, ours.gradient)
    if distance > MARGIN * max(theirs.gradient_noise, ours.gradient_noise) + TOLERANCE:
        return f"its gradient on a fixed batch differs from {owner} by {distance:.0%}."
    return None


def why_not_a_mean(setup: Setup) -> str | None:
    """A warning, if two samples together evidently give another gradient than the mean of each alone."""
    try:
        with _calm(setup) as first:
            began = time.monotonic()
            for pair in itertools.islice(small_batches(setup), MAX_PAIRS):
                if first.draws or time.monotonic() - began > PAIR_SECONDS:
                    break
                if not _is_mean(setup, pair):
                    return _warning(setup)
    except Exception:  # such as a model that cannot take one sample alone
        return None
    return None


def _is_mean(setup: Setup, pair: IntArray) -> bool:
    together, alone = _result(setup, pair), [_result(setup, each) for each in np.split(pair, 2)]
    counted = [result for result in alone if result.counted]
    if not counted or not together.gradient.isfinite().all():
        return True
    mean = torch.stack([r.gradient * r.counted for r in counted]).sum(0) / sum(r.counted for r in counted)
    precision = max(torch.finfo(parameter.dtype).eps for parameter in setup.layout.trainable.values())
    if _distance(together.gradient, mean) <= 2 * TOLERANCE + 16 * precision:
        return True
    # Augmentation gives the second sample other random numbers than it gets alone.
    return _is_random(setup, pair)


def _is_random(setup: Setup, pair: IntArray) -> bool:
    """A sample beside itself gives the direction that it gives alone, whatever the loss is divided by."""
    for index in np.split(pair, 2):
        once, twice = _result(setup, index).gradient, _result(setup, np.tile(index, 2)).gradient
        if _distance(functional.normalize(once, dim=0), functional.normalize(twice, dim=0)) > TOLERANCE:
            return True
    return False


def _warning(setup: Setup) -> str:
    if has_mean_over(setup.task):
        return (
            "the task's loss() is not a mean over what its mean_over() counts, so the parts of a batch do "
            "not add up to the gradient that one process would take."
        )
    return (
        "the task's loss() is not a mean over the samples, so the parts of a batch do not add up to the "
        "gradient that one process would take. If it divides by something else, such as the tokens that "
        "count, return that from the task's mean_over(), and if it is a sum, make it a mean."
    )
