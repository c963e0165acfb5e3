"""The optimizer, its schedule, and the paper's two-track decoding."""

import logging
import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch

from ..common.errors import InputError
from ..planner.code import two_track_scale
from ..tasks.loading import users_code
from .config import TrainConfig
from .setup import Setup

log = logging.getLogger(__name__)

MAX_MULTIPLIER = 10.0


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


class Optimizer:
    """A torch optimizer with the run's schedule: the task's own, or one from [train]."""

    def __init__(self, setup: Setup, train: TrainConfig) -> None:
        self.train = train
        with users_code("the task's optimizer()"):
            own = setup.task.optimizer(setup.model)
        self.torch = own or _built_in(list(setup.layout.trainable.values()), train)
        with users_code("the task's scheduler()"):
            self.scheduler = setup.task.scheduler(self.torch)
        if isinstance(self.torch, torch.optim.LBFGS | torch.optim.SparseAdam):
            raise InputError(f"{type(self.torch).__name__} cannot step from one dense gradient a round.")
        if isinstance(self.scheduler, torch.optim.lr_scheduler.ReduceLROnPlateau):
            raise InputError(
                "the task's scheduler() must step by round alone, which ReduceLROnPlateau does not."
            )
        if train.two_track and not isinstance(self.torch, torch.optim.Adam | torch.optim.AdamW):
            raise InputError(f"train.two_track is for Adam, and the task brings {type(self.torch).__name__}.")
        for method, replaced, keys in [
            ("optimizer", own, {"optimizer", "lr", "momentum", "beta2", "weight_decay"}),
            ("scheduler", self.scheduler, {"schedule", "warmup"}),
        ]:
            unused = ", train.".join(sorted(keys & train.model_fields_set))
            if replaced and unused:
                log.warning("the task has its own %s(), which replaces train.%s", method, unused)
        self._own = own is not None
        self._warned_of_cap = False

    def step(self, number: int, utility: float) -> float:
        """Step from the gradients that the parameters hold. Returns the learning rate used."""
        factor = 1.0 if self.scheduler else rate_factor(self.train, number)
        multiplier = 1.0
        if self.train.two_track:
            multiplier = min(1 / two_track_scale(utility, self.train.two_track), MAX_MULTIPLIER)
            if multiplier == MAX_MULTIPLIER and not self._warned_of_cap:
                log.warning("two-track decoding's multiplier of the rate is capped at %g", multiplier)
                self._warned_of_cap = True
        with self._scaled(factor, multiplier):
            self.torch.step()
            return float(self.torch.param_groups[0]["lr"])

    def end_round(self) -> None:
        """The schedule follows the rounds, also those that made no step."""
        if self.scheduler:
            with warnings.catch_warnings(action="ignore", category=UserWarning):
                self.scheduler.step()

    @property
    def kind(self) -> str:
        return type(self.torch).__name__

    def restore(self, state: dict[str, Any], rounds_done: int) -> None:
        """Load a checkpoint's state. The hyperparameters come from the current config, except that a task's
        own optimizer keeps all but the rate, since it may hold state among them.
        """
        for _ in range(rounds_done if self.scheduler else 0):
            self.end_round()  # replaying needs no pickled scheduler
        groups = self.torch.state_dict()["param_groups"]
        if self._own:
            rates = [{key: group[key] for key in ("lr", "initial_lr") if key in group} for group in groups]
            groups = [saved | rate for saved, rate in zip(state["param_groups"], rates, strict=True)]
        self.torch.load_state_dict({"state": state["state"], "param_groups": groups})

    @contextmanager
    def _scaled(self, factor: float, multiplier: float) -> Iterator[None]:
        """Feeding Adam's second moment g / multiplier equals multiplying its rate and ε by the multiplier."""
        groups = self.torch.param_groups
        scaled_keys = ("lr", "eps", "weight_decay")
        saved = [{key: group[key] for key in scaled_keys if key in group} for group in groups]
        for group in groups:
            group["lr"] = group["lr"] * factor * multiplier
            if multiplier != 1:
                group["eps"] *= multiplier
                if group.get("decoupled_weight_decay") or isinstance(self.torch, torch.optim.AdamW):
                    group["weight_decay"] /= multiplier
        try:
            yield
        finally:
            for group, values in zip(groups, saved, strict=True):
                group.update(values)


class OuterOptimizer(Optimizer):
    """The master's optimizer where workers take local steps: SGD with Nesterov momentum."""

    def __init__(self, setup: Setup, train: TrainConfig) -> None:
        super().__init__(setup, train)  # to find a fault in the workers' optimizer before they do
        parameters, momentum = list(setup.layout.trainable.values()), train.outer_momentum
        self.torch = torch.optim.SGD(parameters, train.outer_lr, momentum, nesterov=momentum > 0)
        self.train, self.scheduler, self._own = TrainConfig(), None, False

    @property
    def kind(self) -> str:
        return "local steps"


def _built_in(parameters: list[torch.nn.Parameter], train: TrainConfig) -> torch.optim.Optimizer:
    decay = train.weight_decay
    if decay is None:
        decay = 0.01 if train.optimizer == "adamw" else 0.0
    if train.optimizer == "sgd":
        return torch.optim.SGD(parameters, train.rate, train.momentum, weight_decay=decay)
    kind = torch.optim.AdamW if train.optimizer == "adamw" else torch.optim.Adam
    return kind(parameters, train.rate, (train.momentum, train.beta2), weight_decay=decay)
