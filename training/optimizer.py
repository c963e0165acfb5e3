"""The optimizer, its schedule, and the paper's two-track decoding."""

import inspect
import logging
import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple, cast

import torch

from ..common.errors import InputError
from ..planner.code import two_track_scale
from ..tasks.loading import explain, users_code
from .config import TrainConfig
from .setup import Setup

log = logging.getLogger(__name__)

MAX_MULTIPLIER = 10.0
MAX_REHEARSED = 200_000  # rounds of a schedule, which take a few seconds
FROM_TODAY = ("params", "param_names", "lr", "initial_lr")  # of a group, when its other keys are restored


def rate_factor(train: TrainConfig, number: int) -> float:
    """What multiplies the learning rate in round `number`, counted from 1. Decay starts after the warm-up.

    >>> [rate_factor(TrainConfig(schedule="1/t", warmup=2), number) for number in (1, 2, 3, 4)]
    [0.5, 1.0, 1.0, 0.5]
    """
    if number <= train.warmup:
        return number / train.warmup
    t = number - train.warmup
    if train.schedule == "cosine":
        return (1 + math.cos(math.pi * (t - 1) / max(1, train.rounds - train.warmup))) / 2
    return {"constant": 1.0, "1/t": 1 / t, "1/sqrt(t)": 1 / math.sqrt(t)}[train.schedule]


class OptimizerState(NamedTuple):
    """One torch optimizer's `state_dict`, and the names of the parameters that it numbers."""

    state_dict: dict[str, Any]
    names: list[str] | None  # older checkpoints have none


class Optimizer:
    """The run's torch optimizers with their schedule: the task's own, or one from [train]."""

    def __init__(self, setup: Setup, train: TrainConfig) -> None:
        self.train = train
        self._names = {parameter: name for name, parameter in setup.model.named_parameters()}
        with users_code("the task's optimizer()"):
            own = setup.task.optimizer(setup.model)
        given = _built_in(list(setup.layout.trainable.values()), train) if own is None else own
        self.parts: list[torch.optim.Optimizer] = _as_list(given, "optimizer", "param_groups")
        for part in self.parts:
            self._check(part)
        with users_code("the task's scheduler()"):
            schedule = setup.task.scheduler(given)
        self.schedulers = [] if schedule is None else _as_list(schedule, "scheduler", "step")
        if any(isinstance(each, torch.optim.lr_scheduler.ReduceLROnPlateau) for each in self.schedulers):
            raise InputError(
                "the task's scheduler() must step by round alone, which ReduceLROnPlateau does not."
            )
        self.is_own = own is not None
        self._warned_of_cap = False
        self.use_training_weights()

    def _check(self, part: torch.optim.Optimizer) -> None:
        kind = type(part).__name__
        if isinstance(part, torch.optim.LBFGS | torch.optim.SparseAdam):
            raise InputError(f"{kind} cannot step from one dense gradient a round.")
        if self.train.two_track and not isinstance(part, torch.optim.Adam | torch.optim.AdamW):
            raise InputError(f"train.two_track is for Adam, and the task brings {kind}.")
        if self.train.local_steps > 1 and _swaps_weights(part):
            raise InputError(f"{kind} keeps weights of its own, which train.local_steps would not merge.")
        for parameter in _parameters_of(part):
            if parameter not in self._names:
                raise InputError(
                    f"the task's optimizer() holds a tensor of shape {list(parameter.shape)} that is not in "
                    "the model, so no worker would send its gradient. Make it an nn.Parameter of what "
                    "model() returns, and use it from there."
                )

    def unused_settings(self) -> Iterator[str]:
        """A warning for each of the task's methods that replaces something that the user has set."""
        for method, replaced, keys in [
            ("optimizer", self.is_own, {"optimizer", "lr", "momentum", "beta2", "weight_decay"}),
            ("scheduler", self.schedulers, {"schedule", "warmup"}),
        ]:
            unused = ", train.".join(sorted(keys & self.train.model_fields_set))
            if replaced and unused:
                yield f"the task has its own {method}(), which replaces train.{unused}"

    def step(self, number: int, utility: float) -> float:
        """Step from the gradients that the parameters hold. Returns the learning rate used."""
        factor = 1.0 if self.schedulers else rate_factor(self.train, number)
        multiplier = 1.0
        if self.train.two_track:
            multiplier = min(1 / two_track_scale(utility, self.train.two_track), MAX_MULTIPLIER)
            if multiplier == MAX_MULTIPLIER and not self._warned_of_cap:
                log.warning("two-track decoding's multiplier of the rate is capped at %g", multiplier)
                self._warned_of_cap = True
        with self._scaled(factor, multiplier):
            for part in self.parts:
                part.step()
            return float(self.parts[0].param_groups[0].get("lr") or 0.0)

    def end_round(self) -> None:
        """The schedule follows the rounds, also those that made no step."""
        for scheduler in self.schedulers:
            with warnings.catch_warnings(action="ignore", category=UserWarning):
                scheduler.step()

    @property
    def is_plain(self) -> bool:
        """Whether a step runs only PyTorch's code, which leaves frozen parameters alone."""
        return all(map(_is_plain, self.parts))

    @property
    def swaps_weights(self) -> bool:
        return any(map(_swaps_weights, self.parts))

    def use_training_weights(self) -> None:
        for part in filter(_swaps_weights, self.parts):
            cast(Any, part).train()

    def use_evaluation_weights(self) -> None:
        for part in filter(_swaps_weights, self.parts):
            cast(Any, part).eval()

    @property
    def kind(self) -> str:
        return " and ".join(type(part).__name__ for part in self.parts)

    def state(self) -> list[OptimizerState]:
        return [
            OptimizerState(part.state_dict(), [self._names[each] for each in _parameters_of(part)])
            for part in self.parts
        ]

    def restore(self, states: list[OptimizerState], rounds_done: int) -> None:
        """Load a checkpoint's state. The hyperparameters come from the current config, except that a task's
        own optimizer keeps all but the rate, since it may hold state among them.
        """
        for _ in range(min(rounds_done, self.train.rounds - 1) if self.schedulers else 0):
            self.end_round()  # replaying needs no pickled scheduler
        for part, today, saved in zip(self.parts, self.state(), states, strict=True):
            part.load_state_dict(_by_name(saved, today, keep_groups=self.is_own))

    @contextmanager
    def _scaled(self, factor: float, multiplier: float) -> Iterator[None]:
        """Feeding Adam's second moment g / multiplier equals multiplying its rate and ε by the multiplier."""
        groups = [(part, group) for part in self.parts for group in part.param_groups]
        scaled = []
        for part, group in groups:
            factors = {"lr": factor * multiplier, "eps": multiplier}
            if isinstance(part, torch.optim.AdamW) or group.get("decoupled_weight_decay"):
                factors["weight_decay"] = 1 / multiplier
            scaled += [(group, key, group[key], group[key] * by) for key, by in factors.items() if by != 1]
        for group, key, _, value in scaled:
            group[key] = value
        try:
            yield
        finally:
            for group, key, was, value in scaled:
                if group[key] is value:  # or the step has set it
                    group[key] = was


class OuterOptimizer(Optimizer):
    """The master's optimizer where workers take local steps: SGD with Nesterov momentum."""

    def __init__(self, setup: Setup, train: TrainConfig) -> None:
        super().__init__(setup, train)  # to find a fault in the workers' optimizer before they do
        parameters, momentum = list(setup.layout.trainable.values()), train.outer_momentum
        self.parts = [torch.optim.SGD(parameters, train.outer_lr, momentum, nesterov=momentum > 0)]
        self.train, self.schedulers, self.is_own = TrainConfig(), [], False

    @property
    def kind(self) -> str:
        return "local steps"


def rehearse(setup: Setup, train: TrainConfig) -> list[str]:
    """Build an optimizer that will not be used, and run its schedule to the last round. Returns warnings."""
    optimizer = Optimizer(setup, train)
    for number in range(1, min(train.rounds, MAX_REHEARSED) if optimizer.schedulers else 0):
        try:
            optimizer.end_round()
        except Exception as error:
            raise InputError(
                f"the task's scheduler() cannot go on after round {number:,}, and train.rounds is "
                f"{train.rounds:,}: {explain(error)}. Its step() takes no argument, and must last that long."
            ) from error
    return list(optimizer.unused_settings())


def _as_list(returned: Any, method: str, attribute: str) -> list[Any]:
    parts = list(returned) if isinstance(returned, list | tuple) else [returned]
    if not parts or not all(hasattr(part, attribute) for part in parts):
        raise InputError(
            f"the task's {method}() returned {type(returned).__name__}. Return one {method}, or a flat list."
        )
    return parts


def _parameters_of(part: torch.optim.Optimizer) -> list[torch.nn.Parameter]:
    return [parameter for group in part.param_groups for parameter in group["params"]]


def _is_plain(part: torch.optim.Optimizer) -> bool:
    if not type(part).__module__.startswith("torch.optim."):
        return False
    step = inspect.unwrap(part.step)  # a scheduler wraps it
    hooks = part._optimizer_step_pre_hooks or part._optimizer_step_post_hooks
    return str(step.__module__).startswith("torch.optim.") and not hooks


def _swaps_weights(part: torch.optim.Optimizer) -> bool:
    """As a schedule-free optimizer does, whose `eval` puts other weights into the model."""
    return callable(getattr(part, "train", None)) and callable(getattr(part, "eval", None))


def _by_name(saved: OptimizerState, today: OptimizerState, *, keep_groups: bool) -> dict[str, Any]:
    """The saved `state_dict`, numbered as today's. A parameter that is new to it starts afresh."""
    assert today.names is not None
    names, numbers = saved.names or today.names, {name: number for number, name in enumerate(today.names)}
    renumbered = {old: numbers.get(name) for old, name in enumerate(names)}
    state = {renumbered.get(key, key): value for key, value in saved.state_dict["state"].items()}
    state.pop(None, None)
    saved_groups = {
        frozenset(map(renumbered.get, group["params"])): group for group in saved.state_dict["param_groups"]
    }
    groups = []
    for group in today.state_dict["param_groups"]:
        kept = saved_groups.get(frozenset(group["params"]), {}) if keep_groups else {}
        groups.append(group | {key: value for key, value in kept.items() if key not in FROM_TODAY})
    return saved.state_dict | {"state": state, "param_groups": groups}


def _built_in(parameters: list[torch.nn.Parameter], train: TrainConfig) -> torch.optim.Optimizer:
    decay = train.weight_decay
    if decay is None:
        decay = 0.01 if train.optimizer == "adamw" else 0.0
    if train.optimizer == "sgd":
        return torch.optim.SGD(parameters, train.rate, train.momentum, weight_decay=decay)
    kind = torch.optim.AdamW if train.optimizer == "adamw" else torch.optim.Adam
    return kind(parameters, train.rate, (train.momentum, train.beta2), weight_decay=decay)
