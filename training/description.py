"""Describe a model and its data, so that two machines can tell whether they have the same."""

import json
import math
import re
from collections.abc import Iterator, Mapping
from itertools import zip_longest

import numpy as np
import torch
from pydantic import BaseModel

from ..common.errors import InputError
from ..tasks.internal import findings_of
from ..tasks.loading import explain
from .batch_loss import has_mean_over
from .layout import Layout, saved_buffers
from .merging import Rule
from .probe import Probe, probe_difference, take_probe
from .seeds import seed_globals
from .setup import Setup
from .shards import Shard

PROBES = 16
TOLERANCE = 0.01  # image decoders differ a little between machines


class Description(BaseModel):
    """A summary of a model and its data set, small enough to send and compare."""

    tensors: list[str]
    samples: int  # 0 with local data, which has no probes either
    # For each part of a sample that is not random, its mean magnitude at evenly spaced indices.
    probes: dict[str, dict[int, float]]
    classes: list[str] = []  # of a built-in task, in the order of their labels
    # What a worker must do that the first release's did not: merge by rule, keep modes, and count.
    rules: dict[str, str] = {}
    in_eval_mode: list[str] = []
    mean_over: bool = False
    probe: Probe | None = None
    shards: list[Shard] = []  # a worker's own, with local data


def describe_tensors(layout: Layout) -> list[str]:
    groups: dict[str, Mapping[str, torch.Tensor]] = {
        "parameter": layout.trainable,
        "frozen parameter": {n: p for n, p in layout.model.named_parameters() if n not in layout.trainable},
        "buffer": saved_buffers(layout.model),
    }
    return [
        f'{kind} "{name}" of shape {list(tensor.shape)} and type {str(tensor.dtype).removeprefix("torch.")}'
        for kind, group in groups.items()
        for name, tensor in group.items()
    ]


def trainable_shapes(lines: list[str]) -> dict[str, torch.Size]:
    """The names and shapes behind the flat vector, from what `describe_tensors` gave."""
    found = (
        re.fullmatch(r'parameter "(.*)" of shape (\[.*\]) and type \w+', line, re.DOTALL) for line in lines
    )
    return {match[1]: torch.Size(json.loads(match[2])) for match in found if match}


def describe_setup(setup: Setup, *, probe: bool = False) -> Description:
    """With `probe`, it also runs a fixed batch."""
    first = _sample_magnitudes(setup, seed=0)  # which also finds whether any sample can be read
    second = {} if setup.local else _sample_magnitudes(setup, seed=1)
    not_random = {part: values for part, values in first.items() if values == second.get(part)}
    tensors, classes = describe_tensors(setup.layout), findings_of(setup.task).facts.get("classes", [])
    layout = setup.layout
    rules = {n: str(r) for n, r in layout.rules.items() if r is not Rule.MEAN or n in layout.moving_frozen}
    return Description(
        tensors=tensors,
        samples=0 if setup.local else setup.samples,
        probes=not_random,
        classes=classes,
        rules=rules,
        in_eval_mode=setup.in_eval_mode,
        mean_over=has_mean_over(setup.task),
        probe=take_probe(setup) if probe and not setup.local else None,
    )


def first_difference(theirs: Description, ours: Description, owner: str = "the master's") -> str | None:
    """How `theirs` differs, as the rest of a sentence about it, or None."""
    for their_tensor, our_tensor in zip_longest(theirs.tensors, ours.tensors, fillvalue="nothing more"):
        if their_tensor != our_tensor:
            return f"its model has {their_tensor} where {owner} has {our_tensor}."
    if theirs.samples != ours.samples:
        return f"its data set has {theirs.samples:,} samples and {owner} has {ours.samples:,}."
    for their_class, our_class in zip_longest(theirs.classes, ours.classes, fillvalue=""):
        if their_class != our_class:
            return f'its data set has the class "{their_class}" where {owner} has "{our_class}".'
    for part, our_values in ours.probes.items():
        for index, value in our_values.items():
            if not math.isclose(theirs.probes.get(part, {}).get(index, value), value, rel_tol=TOLERANCE):
                return f"its data set differs from {owner} at dataset[{index}]{part}, in content or order."
    for name in theirs.rules | ours.rules:
        if theirs.rules.get(name) != ours.rules.get(name):
            return f'its way of merging "{name}" differs from {owner}.'
    for name in sorted({*theirs.in_eval_mode} ^ {*ours.in_eval_mode}):
        mode = "eval" if name in theirs.in_eval_mode else "train"
        return f'its model has "{name or "everything"}" in {mode} mode, and {owner} does not.'
    if theirs.mean_over != ours.mean_over:
        return f"it {'uses' if theirs.mean_over else 'does not use'} mean_over(), unlike {owner} task."
    return probe_difference(theirs.probe, ours.probe, owner)


def advice(difference: str) -> str:
    """What to do about a worker that differs so."""
    by_process = "depends on the process, as hash(), the order of a set and unseeded draws do"
    if difference.startswith("its data set differs"):
        return f"Check --data-root, and that no sample {by_process}."
    if difference.startswith("its data"):
        return "Check --data-root."
    if "fixed batch" in difference:
        return (
            f"Check that both have the same code, data and tokenizer, and that none {by_process}. "
            "cluster.compare_gradients = false turns this test off."
        )
    return "Check --task, and the versions of gradcode and the libraries."


def _sample_magnitudes(setup: Setup, seed: int) -> dict[str, dict[int, float]]:
    if setup.dataset is None:
        return {}
    seed_globals(seed)
    parts: dict[str, dict[int, float]] = {}
    indices, faults = np.unique(np.linspace(0, setup.samples - 1, PROBES).astype(int)).tolist(), []
    for index in indices:
        try:
            sample = setup.dataset[index]
        except Exception as error:
            faults.append(explain(error))  # the round that draws this sample will report it
            continue
        for part, value in _mean_magnitudes(sample, ""):
            if math.isfinite(value):
                parts.setdefault(part, {})[index] = value
    if len(faults) == len(indices):
        raise InputError(f"none of {len(indices)} samples from across the data set can be read: {faults[0]}")
    return parts


def _mean_magnitudes(sample: object, path: str) -> Iterator[tuple[str, float]]:
    if isinstance(sample, Mapping):
        for key in list(sample)[:PROBES]:
            yield from _mean_magnitudes(sample[key], f"{path}[{key!r}]")
    elif isinstance(sample, list | tuple):
        for index, value in enumerate(sample[:PROBES]):
            yield from _mean_magnitudes(value, f"{path}[{index}]")
    elif isinstance(sample, torch.Tensor) and not sample.is_nested and not sample.is_quantized:
        dtype = torch.complex128 if sample.is_complex() else torch.float64
        yield path, float(sample.detach().to_dense().to(dtype).abs().mean())
    elif isinstance(sample, np.ndarray | np.number | int | float):
        array = np.asarray(sample)
        if array.dtype.kind in "biufc" and array.size:
            yield path, float(np.abs(array * 1.0).mean(dtype=np.float64))
