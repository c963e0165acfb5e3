"""Several optimizer steps on a worker in each round, as in DiLoCo (Douillard et al., 2023).

The worker sends how far it moved, in place of a gradient, and the master's outer optimizer follows that. The
inner optimizer's state stays with the worker from round to round.
"""

import math
from collections.abc import Sequence

import torch

from ..codec import NonFiniteError
from .config import TrainConfig
from .optimizer import Optimizer
from .setup import Setup


class LocalSteps:
    """One worker's own optimizer, and the parameters from which its round began."""

    def __init__(self, setup: Setup, optimizer: Optimizer, gradient: torch.Tensor) -> None:
        self.train, self.optimizer = optimizer.train, optimizer
        self.gradient, self._views = gradient, list(setup.layout.views(gradient))
        self._start = [torch.empty_like(parameter) for parameter, _ in self._views]
        # A small step would round away in a 16-bit parameter, so each has a float32 stand-in that takes it.
        self._float32 = {p: torch.empty_like(part) for p, part in self._views if p.element_size() < 4}
        self._round = 1
        self._moved: list[bool] = []

    @torch.no_grad()
    def begin(self, number: int) -> None:
        for start, (parameter, _) in zip(self._start, self._views, strict=True):
            start.copy_(parameter)
        for parameter, float32_copy in self._float32.items():
            float32_copy.copy_(parameter)
        for _ in range(number - self._round):  # the schedule follows the rounds, also those that were missed
            self.optimizer.end_round()
        self._round, self._moved = max(number, self._round), [False] * len(self._views)

    def step(self, number: int, used: Sequence[bool]) -> None:
        """Take one optimizer step from what is in the flat gradient."""
        norm = float(self.gradient.norm())
        if not math.isfinite(norm):  # or the optimizer's state would be lost for good
            raise NonFiniteError("the gradient of a local step is not finite")
        if self.train.clip and norm > self.train.clip:
            self.gradient *= self.train.clip / norm
        own_tensors = {parameter: parameter.data for parameter in self._float32}
        try:
            for parameter, float32_copy in self._float32.items():
                parameter.data = float32_copy
            for (parameter, part), flag in zip(self._views, used, strict=True):
                parameter.grad = part.to(parameter.dtype) if flag else None
            self.optimizer.step(number, utility=math.inf)
        finally:
            for parameter, _ in self._views:
                parameter.grad = None
            for parameter, own in own_tensors.items():
                self._float32[parameter] = parameter.data
                parameter.data = own.copy_(parameter.data)
        self._moved = [before or now for before, now in zip(self._moved, used, strict=True)]

    @torch.no_grad()
    def end(self) -> list[bool]:
        """Leave start − end in the flat gradient, and return which tensors took a step."""
        for start, (parameter, part) in zip(self._start, self._views, strict=True):
            part.copy_(start).sub_(self._float32.get(parameter, parameter))
        return self._moved


def new_local_steps(setup: Setup, train: TrainConfig, gradient: torch.Tensor) -> LocalSteps | None:
    return LocalSteps(setup, Optimizer(setup, train), gradient) if train.local_steps > 1 else None
