"""Try a task on a few small batches before it trains, to find which of the model's tensors must travel.

The trial has its own copy of the task and its own model, so that it uses up nothing that is meant for the
first step, and advances no count.
"""

import copy
import itertools
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import torch

from ..common.errors import Unsupported
from ..planner.code import IntArray
from ..tasks import Task
from ..tasks.internal import CheckedTask
from ..tasks.loading import explain, users_code
from .attributes import numbers_of, tensors_of
from .batch_loss import loss_of
from .buffer_rules import find_rules
from .config import Config
from .description import Description, describe_setup
from .layout import Layout, saved_buffers
from .merging import Rule
from .probe import why_not_a_mean
from .setup import Setup, model_to_train, set_up
from .trial_batches import affordable, copies, put_back, read_batch, run_batch, shake, small_batches
from .watch import Change, Kind, State, arranges, changes, checksum, structure_of, values_of

Found = TypeVar("Found")

MAX_BATCHES = 16
# What only the first batch changes is part of building the model.
FIRST_USE = (Kind.BUFFER, Kind.TRAINABLE, Kind.FROZEN)


@dataclass(frozen=True)
class Trial:
    """What the trial batches showed."""

    rules: dict[str, Rule] = field(default_factory=dict)  # for the buffers and frozen parameters that change
    first_use: frozenset[str] = frozenset()  # the tensors that take their shapes or values from one batch
    on_task: tuple[str, ...] = ()  # the task's own attributes that `loss` changes
    failure: str = ""  # why the batches did not run, if so


def try_then_set_up(
    task: Task, config: Config, device: str, examine: Callable[[Setup, Trial], Found], shards: Any = None
) -> tuple[Setup, Trial, Found]:
    """`examine` may do what it likes to the spare setup. The real one still needs `apply_trial`.

    The real model is built last, since `model` may leave references to it in objects that both tasks share.
    No two are held at once.
    """
    first = set_up(task, config, shards=shards)
    dataset, samples = first.dataset, first.samples
    del first

    def with_new_model(owner: Task) -> Setup:
        model, in_eval_mode = model_to_train(owner, config, device)
        return Setup(owner, model, Layout(model), dataset, samples, in_eval_mode, config.local)

    spare = with_new_model(_shallow_copy(task))
    trial = Trial() if dataset is None else _try_task(spare)
    if config.local:  # a master has no batches to try, and a site has only its own
        trial = replace(trial, rules={n: Rule(rule) for n, rule in config.survey.rules.items()} | trial.rules)
        spare.layout.find_buffers(trial.rules)
    found = examine(spare, trial)
    del spare
    return with_new_model(task), trial, found


def set_up_worker(
    task: Task, config: Config, device: str = "cpu", *, probe: bool = False
) -> tuple[Setup, Description]:
    setup, trial, description = try_then_set_up(
        task, config, device, lambda spare, _: describe_setup(spare, probe=probe)
    )
    apply_trial(setup, trial, first_batch=2)
    return setup, description


def trial_warnings(spare: Setup, trial: Trial, *, probe: bool) -> list[str]:
    """With `probe` it also tests that the loss is a mean."""
    warnings = []
    if probe and not isinstance(spare.task, CheckedTask) and (warning := why_not_a_mean(spare)):
        warnings.append(warning)
    if trial.on_task:
        warnings.append(
            f"loss() changes the task's self.{', self.'.join(trial.on_task)}. Each worker has its own, which "
            "starts again when the worker does, and evaluate() sees none. What must be shared belongs in "
            "the model, as a buffer or a frozen parameter."
        )
    return warnings


def _shallow_copy(task: Task) -> Task:
    other = copy.copy(task)
    vars(other).update({name: v.copy() for name, v in vars(task).items() if type(v) in (list, dict, set)})
    return other


def apply_trial(setup: Setup, trial: Trial, first_batch: int) -> None:
    """Make the real model's layout like the spare's, with a batch of this size if its tensors need one."""
    if trial.first_use:
        with users_code("the task's loss()"):
            loss_of(setup, read_batch(setup, next(small_batches(setup, first_batch))))
    setup.layout.find_buffers(trial.rules)


def _try_task(spare: Setup) -> Trial:
    """Bring its layout up to date with what the batches show. Raises Unsupported.

    Any other fault of the task is left for a real round to report, since it may be this machine's alone.
    """
    layout = spare.layout
    initial = copies(layout.trainable | layout.buffers())
    try:
        trial = _try(spare)
    except Unsupported:
        raise
    except Exception as error:
        trial = Trial(failure=explain(error))
    spare.model.zero_grad()
    layout.find_buffers(trial.rules)
    # The real model may share modules with this one.
    shapes = {name: tensor.shape for name, tensor in layout.tensors().items() if name not in trial.first_use}
    put_back(spare, {name: old for name, old in initial.items() if old.shape == shapes.get(name)})
    return trial


def _try(spare: Setup) -> Trial:
    layout, batches, on_task = spare.layout, small_batches(spare), _task_state(spare)
    first_batch = next(batches)
    first = _changes_by(spare, first_batch)
    for change in first:
        if change.kind not in FIRST_USE and not arranges(change, layout):
            raise change.refusal()
    shake(layout.trainable.values(), seed=0)

    changed_by: dict[str, IntArray] = {}  # for each tensor, a later batch that changed it
    others = _other_tensors(layout).keys() - layout.rules.keys()
    for indices in itertools.islice(batches, affordable(layout, MAX_BATCHES) if others else 1):
        for change in _changes_by(spare, indices):
            if change.kind is not Kind.FROZEN:
                raise change.refusal()
            changed_by.setdefault(change.name, indices)
    now = _task_state(spare)
    names = sorted({path.partition("/")[0] for path in now if now[path] != on_task.get(path)})

    reshaped = {change.name for change in first if change.kind is Kind.BUFFER}
    once = {c.name for c in first if c.kind in (Kind.FROZEN, Kind.TRAINABLE)} - changed_by.keys()
    changed_by |= dict.fromkeys(sorted(once - layout.trainable.keys()), first_batch)
    unknown = {name: indices for name, indices in changed_by.items() if name not in layout.rules}
    layout.find_buffers(dict.fromkeys(unknown, Rule.MEAN))
    rules = dict.fromkeys(layout.moving_frozen, Rule.MEAN) | find_rules(spare, unknown)
    first_use = reshaped | {name for name in once if rules.get(name, Rule.MEAN) is Rule.MEAN}
    return Trial(rules, frozenset(first_use), tuple(names))


def _changes_by(setup: Setup, indices: IntArray) -> list[Change]:
    before = _state(setup.layout)
    run_batch(setup, read_batch(setup, indices))
    return changes(before, _state(setup.layout))


def _other_tensors(layout: Layout) -> dict[str, torch.Tensor]:
    frozen = {name: p for name, p in layout.model.named_parameters() if name not in layout.trainable}
    return {**frozen, **saved_buffers(layout.model)}


def _state(layout: Layout) -> State:
    """Buffers count as frozen here: no gradient moves either."""
    trainable = values_of(layout.trainable, Kind.TRAINABLE)
    return structure_of(layout) | trainable | values_of(_other_tensors(layout), Kind.FROZEN)


def _task_state(setup: Setup) -> dict[str, object]:
    tensors = tensors_of(setup.task, but=[*setup.model.parameters(), *setup.model.buffers()])
    return {**numbers_of(setup.task), **{path: int(checksum(tensor)) for path, tensor in tensors.items()}}
