"""The master's copy of the model, which takes the optimizer's steps and the workers' buffers."""

import logging
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import torch
from torch import nn

from ..common.errors import ModelLost, RunError
from ..tasks.loading import explain
from ..training.attributes import numbers_of
from ..training.config import Config
from ..training.frozen import FrozenContent
from ..training.layout import put_tensor
from ..training.merging import Tensors, merge
from ..training.optimizer import Optimizer, OuterOptimizer
from ..training.setup import Setup, new_model
from ..training.trial_batches import copies
from ..training.watch import FrozenWatch, Kind, State, changes, structure_of, values_of

log = logging.getLogger(__name__)


class Stepped(NamedTuple):
    """What an optimizer's step did besides moving the trainable parameters."""

    rate: float
    buffers: dict[str, torch.Tensor]  # those that it changed
    frozen: dict[str, torch.Tensor]


class MasterModel:
    """The model and its optimizer. The parameters are views of one float32 vector, whatever their type."""

    def __init__(self, setup: Setup, config: Config) -> None:
        self.setup, self.layout, self.config = setup, setup.layout, config
        self._own_types = [parameter.dtype for parameter in self.layout.trainable.values()]
        self.parameters = torch.empty(self.layout.size, dtype=torch.float32)
        for parameter, part in self.layout.views(self.parameters):
            parameter.data = part.copy_(parameter.detach())
        self.optimizer = (OuterOptimizer if config.train.local_steps > 1 else Optimizer)(setup, config.train)
        self.fault: RunError | None = None  # it ends the run if there is another round
        self.frozen = FrozenContent(self.layout.frozen)  # what it says of those in `stepped_frozen` is stale
        self.stepped_frozen: set[str] = set()  # the frozen parameters that the optimizer has changed
        self.before_step: Callable[[], None] = lambda: None  # for a rehearsal, to read the gradient
        self._frozen_watch = FrozenWatch(self.layout.frozen)
        self._named: set[str] = set()  # in a warning
        self._has_own_code = self.optimizer.is_own or bool(self.optimizer.schedulers)
        self._structure, self._numbers = structure_of(self.layout), self._python_numbers()

    def step(self, number: int, utility: float, gradient: torch.Tensor, used: Sequence[bool]) -> Stepped:
        for (parameter, part), flag in zip(self.layout.views(gradient), used, strict=True):
            parameter.grad = part if flag else None  # else it holds only the quantizer's noise
        self.before_step()
        if self._has_own_code:
            self._frozen_watch.begin()
        buffers_before = self._sums(self.layout.buffers())
        try:
            rate = self.optimizer.step(number, utility)
        except Exception as error:
            raise ModelLost(f"the optimizer failed in round {number}: {explain(error)}") from error
        self.end_round(number)
        self._adopt_new_tensors()
        if self._has_own_code:
            self._check_rest_of_model()

        own = self.layout.buffers()
        buffers = {name: own[name] for _, name in changes(buffers_before, self._sums(own))}
        changed = (
            self._frozen_watch.changed(read_all=not self.optimizer.is_plain) if self._has_own_code else []
        )
        frozen = {name: self.layout.frozen[name].data for name in changed}
        self.stepped_frozen |= frozen.keys()
        return Stepped(rate, buffers, frozen)

    def _sums(self, tensors: Tensors) -> State:
        """A task's own optimizer may write to any tensor, as when a hook keeps a moving average."""
        return values_of(tensors, Kind.FROZEN) if self._has_own_code else {}

    def _check_rest_of_model(self) -> None:
        """Workers are sent tensors, and nothing else that the optimizer or the schedule does."""
        for change in changes(self._structure, structure_of(self.layout))[:1]:
            self.fault = RunError(str(change.refusal("the task's optimizer or schedule")))
        for name, value in self._python_numbers().items():
            if value != self._numbers.get(name) and name not in self._named:
                self._named.add(name)
                log.warning(
                    "the task's optimizer or schedule changes %s on the master alone. If loss() reads it, "
                    "make it a buffer of the model",
                    name,
                )

    def _python_numbers(self) -> dict[str, float]:
        owners = {"self": self.setup.task, **dict(self.setup.model.named_modules(prefix="model"))}
        return {f"{path}.{key}": n for path, owner in owners.items() for key, n in numbers_of(owner).items()}

    def end_round(self, number: int) -> None:
        try:
            self.optimizer.end_round()
        except Exception as error:
            self.fault = RunError(f"the task's scheduler() failed after round {number}: {explain(error)}")

    def _adopt_new_tensors(self) -> None:
        """Some optimizers assign `parameter.data` instead of changing it in place."""
        for parameter, part in self.layout.views(self.parameters):
            if parameter.data_ptr() != part.data_ptr():
                parameter.data = part.copy_(parameter.detach())

    @torch.no_grad()
    def take_buffers(self, sent: Iterable[tuple[float, Tensors]]) -> dict[str, torch.Tensor]:
        """From each worker's weight and the buffers that it changed. Returns those, merged."""
        own = self.layout.buffers()
        changed = merge(sent, own, self.layout.rules)
        for name in changed.keys() - self.layout.rules.keys() - self._named:
            self._named.add(name)
            log.warning(
                'the buffer "%s" did not change in the trial batches, and does now. The workers\' values '
                "are averaged, which is wrong for a count, a maximum or a queue",
                name,
            )
        return {name: own[name].copy_(values) for name, values in changed.items()}

    def changed_frozen(self) -> dict[str, torch.Tensor]:
        return {name: tensor for name, tensor in self.layout.frozen.items() if name in self.stepped_frozen}

    def frozen_ids(self) -> dict[str, str]:
        """The content of the frozen parameters that have never changed."""
        return self.frozen.ids(name for name in self.layout.frozen if name not in self.stepped_frozen)

    def changing_tensors(self) -> dict[str, torch.Tensor]:
        return {**self.layout.trainable, **self.changed_frozen(), **self.layout.buffers()}

    def result(self) -> dict[str, torch.Tensor]:
        """A copy of the tensors that change, as they are to be scored and saved. Training may go on."""
        if not self.optimizer.swaps_weights:
            return copies(self.changing_tensors())
        training = self.parameters.clone()
        try:
            self.optimizer.use_evaluation_weights()
            return copies(self.changing_tensors())
        finally:
            self.optimizer.use_training_weights()
            self._adopt_new_tensors()
            self.parameters.copy_(training)  # without the rounding of the way there and back

    def export(self) -> nn.Module:
        """A new model of the task's own types and ties, with the result's values."""
        tensors, model = self.result(), new_model(self.setup.task, self.config)
        for name, values in (self.layout.frozen | tensors).items():
            put_tensor(model, name, values)
        return model.eval()

    def end_training(self) -> nn.Module:
        """Turn this very model into the result, so that the task's references to its modules stay good."""
        self.optimizer.use_evaluation_weights()
        for parameter, dtype in zip(self.layout.trainable.values(), self._own_types, strict=True):
            parameter.grad, parameter.data = None, parameter.data.to(dtype, copy=True)
        return self.setup.model.eval()
