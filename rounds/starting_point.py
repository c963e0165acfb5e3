"""Build the master's model as round 1 finds it, and refuse a task that a cluster would train wrongly."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch

from ..common.errors import InputError
from ..tasks import Task
from ..tasks.loading import users_code
from ..training.config import Config
from ..training.description import Description, describe_setup, describe_tensors, first_difference
from ..training.layout import Layout
from ..training.optimizer import rehearse
from ..training.seeds import SeedUse, derive, seed_globals
from ..training.setup import Setup, eval_modules
from ..training.trial import Trial, apply_trial, trial_warnings, try_then_set_up
from ..training.trial_batches import restoring
from ..training.watch import changes, extra_states

MAX_FIRST_BATCH = 1024


class StartingPoint(NamedTuple):
    """The master's setup with its starting values, and what a worker's must be like."""

    setup: Setup
    description: Description
    warnings: list[str]


def starting_point(task: Task, config: Config, *, probe: bool) -> StartingPoint:
    examine = partial(_examine, config=config, probe=probe and not config.local)
    setup, trial, (description, warnings) = try_then_set_up(task, config, "cpu", examine)
    setup, whole = _initialized(setup, config), config.train.batch_size
    apply_trial(setup, trial, first_batch=min(setup.samples if whole == "full" else whole, MAX_FIRST_BATCH))
    changed = description.model_copy(update={"tensors": describe_tensors(setup.layout)})
    if difference := first_difference(changed, description, owner="a worker's"):
        raise _initialize_error(difference)
    return StartingPoint(setup, description, warnings)


def _examine(spare: Setup, trial: Trial, config: Config, probe: bool) -> tuple[Description, list[str]]:
    description, warnings = describe_setup(spare, probe=probe), []
    if trial.failure:
        warnings.append(
            f"a trial batch failed here, so the workers cannot be compared on it: {trial.failure}"
        )
    warnings += trial_warnings(spare, trial, probe=probe and not trial.failure)
    if config.local:
        warnings += _unlike_pooled(spare, config)
    with restoring(spare):
        warnings += rehearse(spare, config.train)
    return description, warnings


def _unlike_pooled(setup: Setup, config: Config) -> list[str]:
    """What makes training on local data differ from what its user may expect."""
    modules, train = setup.model.modules(), config.train
    warnings = []
    if any(isinstance(m, torch.nn.modules.batchnorm._BatchNorm) and m.training for m in modules):
        warnings.append(
            "BatchNorm normalises over each site's own batch. Where the sites' data differ much, the model "
            "is not the one that pooling would give. GroupNorm, or BatchNorm in eval mode, avoids that"
        )
    if train.local_steps > 1:
        warnings.append(
            "with train.local_steps each site moves towards its own data. Where the sites' data differ, the "
            "model is not the one that pooling would give"
        )
    if train.max_lag not in ("auto", 0):
        warnings.append('train.max_lag is not used: with cluster.data = "local", rounds do not overlap')
    return warnings


def _initialized(setup: Setup, config: Config) -> Setup:
    """The layout is taken again, since `initialize` may put new tensors in place of the old."""
    model = setup.model
    modes, extra = eval_modules(model), extra_states(model.named_modules())
    seed_globals(derive(config.train.seed, SeedUse.MODEL))
    with users_code("the task's initialize()"), torch.no_grad():
        setup.task.initialize(model)
    for name in sorted({*modes} ^ {*eval_modules(model)}):
        raise _initialize_error(f'it changes the train or eval mode of "{name or "the model"}".')
    for change in changes(extra, extra_states(model.named_modules())):
        raise _initialize_error(
            f'it changes what get_extra_state() of "{change.name or "the model"}" returns.'
        )
    return replace(setup, layout=Layout(model))


def _initialize_error(difference: str) -> InputError:
    return InputError(
        f"the task's initialize() may only change values, but {difference} Do the rest in model()."
    )
