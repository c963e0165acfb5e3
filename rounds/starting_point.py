"""Build the master's model as round 1 finds it, and refuse a task that a cluster would train wrongly."""

from dataclasses import replace
from typing import NamedTuple

import torch

from ..common.errors import InputError
from ..tasks import Task
from ..tasks.findings import CheckedTask
from ..tasks.loading import users_code
from ..training.batch_loss import loss_of
from ..training.config import Config
from ..training.description import Description, describe_setup, describe_tensors, first_difference
from ..training.layout import Layout
from ..training.probe import why_not_a_mean
from ..training.seeds import SeedUse, derive, seed_globals
from ..training.setup import Setup, eval_modules, model_to_train, set_up
from ..training.trial import try_task
from ..training.trial_batches import read_batch, small_batches
from ..training.watch import changes, extra_states

MAX_FIRST_BATCH = 1024


class StartingPoint(NamedTuple):
    """The master's setup with its starting values, and what a worker's must be like."""

    setup: Setup
    description: Description
    warnings: list[str]


def starting_point(task: Task, config: Config, *, probe: bool) -> StartingPoint:
    tried = set_up(task, config)
    trial = try_task(tried)
    description, warnings = describe_setup(tried, probe=probe), []
    if trial.failure:
        warnings.append(
            f"a trial batch failed here, so the workers cannot be compared on it: {trial.failure}"
        )
    elif probe and not isinstance(task, CheckedTask) and (warning := why_not_a_mean(tried)):
        warnings.append(warning)

    # A new model, since the trial may have left flags and caches in the first.
    model, _ = model_to_train(task, config)
    setup = replace(tried, model=model, layout=Layout(model))
    del tried
    setup = _initialized(setup, config)
    if trial.first_use:
        _run_first_batch(setup, config)
    setup.layout.find_buffers(trial.rules)
    changed = description.model_copy(update={"tensors": describe_tensors(setup.layout)})
    if difference := first_difference(changed, description, owner="a worker's"):
        raise _initialize_error(difference)
    return StartingPoint(setup, description, warnings)


def _initialized(setup: Setup, config: Config) -> Setup:
    """The layout is taken again, since `initialize` may put new tensors in place of the old."""
    model = setup.model
    modes, extra = eval_modules(model), extra_states(model)
    seed_globals(derive(config.train.seed, SeedUse.MODEL))
    with users_code("the task's initialize()"), torch.no_grad():
        setup.task.initialize(model)
    for name in sorted({*modes} ^ {*eval_modules(model)}):
        raise _initialize_error(f'it changes the train or eval mode of "{name or "the model"}".')
    for change in changes(extra, extra_states(model)):
        raise _initialize_error(
            f'it changes what get_extra_state() of "{change.name or "the model"}" returns.'
        )
    return replace(setup, layout=Layout(model))


def _initialize_error(difference: str) -> InputError:
    return InputError(
        f"the task's initialize() may only change values, but {difference} Do the rest in model()."
    )


def _run_first_batch(setup: Setup, config: Config) -> None:
    """So that what takes its shape or its values from the first batch does so once, for all workers."""
    whole = config.train.batch_size
    size = min(setup.samples if whole == "full" else whole, MAX_FIRST_BATCH)
    with users_code("the task's loss()"):
        loss_of(setup, read_batch(setup, next(small_batches(setup, size))))
