"""A Trainer of transformers as a task. The Trainer's own methods do the work, without its loop."""

import copy
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
import transformers
from torch import nn

from ...common.errors import InputError
from ..library_folder import write_model
from ..state_file import write_state
from .adapter import Adapter, numbers, refuse_merge
from .copying import copy_model, copy_optimizer
from .effects import uses_of
from .loaders import read_loader
from .progress import EARLIER_BATCHES, advance, numbers_changed, refuse_dependence
from .seeding import seeded
from .trainer_settings import read_settings

IGNORED_LABEL = -100
TIMINGS = ("runtime", "samples_per_second", "steps_per_second", "model_preparation_time")
CPU = torch.device("cpu")
OLDEST_VERSION = (5, 15)  # the extras demand it, but a script may bring its own transformers


def _with_model(trainer: Any, model: nn.Module) -> Any:
    """A copy of the Trainer that holds this model, leaves it on its device, and has no callbacks."""
    device = next(model.parameters()).device
    bound = copy.copy(trainer)
    bound.model = bound.model_wrapped = model
    bound.model_init = bound.optimizer = bound.lr_scheduler = None
    bound.args, bound.accelerator = copy.copy(trainer.args), copy.copy(trainer.accelerator)
    bound.args._setup_devices = device  # a cached property, which `args.device` returns
    bound.accelerator.prepare_model = lambda model, **_: model
    bound.accelerator._dataloaders = []
    bound.callback_handler = copy.copy(trainer.callback_handler)
    bound.callback_handler.callbacks = []
    bound.state, bound.log = copy.copy(trainer.state), lambda *_, **__: None
    for name, value in vars(trainer).items():  # a subclass may hold a teacher, or the weights of classes
        if type(value) is list:  # no log empties what `compute_loss` collects
            setattr(bound, name, list(value))
        if isinstance(value, nn.Module | torch.Tensor) and value is not trainer.model and device != CPU:
            setattr(bound, name, value.to(device))
    return bound


class TrainerTask(Adapter):
    """The model, data, loss, optimizer and evaluation of a Trainer."""

    def __init__(self, trainer: Any) -> None:
        if trainer.train_dataset is None:
            raise InputError("the Trainer has no train_dataset, so there is no data. Give it one.")
        plain = _with_model(trainer, trainer.model)
        plain.accelerator.prepare = lambda loader: loader
        plain.args.train_sampling_strategy = "random"  # the others change only the order
        data = read_loader(plain.get_train_dataloader(), trainer.args.gradient_accumulation_steps)
        super().__init__(trainer.model, data, read_settings(trainer))
        self._trainer = trainer
        self._scheduler: Any = None
        if isinstance(trainer.processing_class, transformers.PreTrainedTokenizerBase):
            align = getattr(transformers.trainer, "align_special_tokens", None)
            if align and hasattr(trainer.model, "config"):
                align(trainer.model, trainer.processing_class)  # or each copy would warn of it
        self._scale = self._scale_of_loss()
        self._warn_of_old_version()

    def _warn_of_old_version(self) -> None:
        version = transformers.__version__
        if tuple(map(int, version.split(".")[:2])) < OLDEST_VERSION:
            self.findings.note(
                "cautions",
                f"the Trainer of transformers {version} may give another model than this run, as where it "
                f"accumulates batches. Upgrade to {'.'.join(map(str, OLDEST_VERSION))} or later",
            )

    def _bound(self, model: nn.Module) -> Any:
        bound = _with_model(self._trainer, model)
        bound.state.max_steps = self.rounds
        bound.state.num_train_epochs = math.ceil(self.rounds / self.rounds_in_epoch)
        bound.state.epoch = 0.0
        return bound

    def model(self) -> nn.Module:
        model: nn.Module = copy_model(self.original)
        # Up to its loop, `train` only prepares the model: checkpointing, NEFTune, the ids of special tokens.
        bound = self._bound(model)
        bound._inner_training_loop = lambda *_, **__: None
        transformers.Trainer.train(bound)
        return model.train()

    def _items_in(self, batch: Any, device: torch.device) -> Any:
        """The `num_items_in_batch` of this batch alone, or None where the Trainer passes none."""
        return self._trainer.get_batch_samples(iter([batch]), 1, device)[1]

    def mean_over(self, batch: Any) -> Any:
        if hasattr(self._trainer, "mean_over"):
            return self._trainer.mean_over(batch)
        items = self._items_in(batch, CPU)
        labels = batch.get("labels") if isinstance(batch, Mapping) else None
        if items is not None or not isinstance(labels, torch.Tensor) or labels.is_floating_point():
            return items
        # A model that takes no count divides by its own.
        shifts = getattr(self._trainer, "_loss_shifts_labels", False)
        return (labels[..., 1:] if shifts else labels).ne(IGNORED_LABEL).sum()

    def loss(self, model: nn.Module, batch: Any) -> torch.Tensor:
        loss: torch.Tensor = self.checked(self._loss(self._bound(model), batch), "compute_loss")
        return loss if self._scale == 1 else loss * self._scale

    def _loss(self, bound: Any, batch: Any, times_the_items: int = 1) -> Any:
        items = self._items_in(batch, bound.args.device)
        items = None if items is None else items * times_the_items
        with bound.compute_loss_context_manager():
            return bound.compute_loss(bound.model, bound._prepare_inputs(batch), num_items_in_batch=items)

    def _scale_of_loss(self) -> float:
        """By how much the Trainer's accumulated gradient exceeds the mean over its batches.

        It adds up the batches' losses if it expects them to be divided by `num_items_in_batch`, also where a
        model or a `compute_loss` ignores that.
        """
        trainer, batches = self._trainer, self.data.accumulation
        if batches == 1 or self.settings.refused:
            return 1.0
        losses, bound = [], self._bound(copy_model(self.original))
        for times in (1, 2):
            with seeded(), torch.no_grad():
                losses.append(float(self._loss(bound, self.trial_batch(), times)))
        divides = not math.isclose(losses[0], losses[1], rel_tol=1e-3)
        adds = getattr(trainer, "loss_is_scaled_for_ga", None)
        if adds is None:
            counted = self._items_in(self.trial_batch(), CPU) is not None
            adds = (trainer.model_accepts_loss_kwargs and counted) or trainer.compute_loss_func is not None
        if not (math.isfinite(losses[0]) and losses[0]) or adds == divides:
            return 1.0
        if adds:
            self.findings.note(
                "cautions",
                f"the loss ignores num_items_in_batch, so the Trainer adds up {batches} batches' losses "
                f"instead of averaging them. As there, the loss and gradient are {batches} times the mean",
            )
        return float(batches) if adds else 1 / batches

    def initialize(self, model: nn.Module) -> None:
        """Nothing is loaded. This is the one call that only the master makes, so the loss is tried here."""
        uses = uses_of(self._trainer, ["compute_loss"])
        counters: dict[str, int] = {}
        if "state" in uses.read:
            epochs = math.ceil(self.rounds / self.rounds_in_epoch)
            counters |= {"state.global_step": self.rounds - 1, "state.epoch": epochs}
        if (uses.written | uses.collected) & uses.read:
            bound = self._bound(self.model())
            before = dict(vars(bound))
            self._loss(bound, self.trial_batch())
            counters |= dict.fromkeys(numbers_changed(before, vars(bound)), self.rounds)
            counters[EARLIER_BATCHES] = 1
        refuse_dependence("compute_loss", counters, self.model, self._loss_at)

    def _loss_at(self, model: nn.Module, counters: dict[str, int]) -> Any:
        bound = self._bound(model)
        if EARLIER_BATCHES in counters:
            bound.model = copy_model(model)  # its buffers may move
            with seeded():
                self._loss(bound, self.trial_batch(shift=1))
            bound.model = model
        advance(bound, counters)
        vars(bound.state).update({n.removeprefix("state."): v for n, v in counters.items() if "state." in n})
        return self._loss(bound, self.trial_batch())

    def optimizer(self, model: nn.Module) -> torch.optim.Optimizer:
        bound, given = self._bound(model), self._trainer
        if given.optimizer is not None:
            copies = copy_optimizer(given.optimizer, given.lr_scheduler, self.original, model)
            bound.optimizer, bound.lr_scheduler = copies
        if given.optimizer_cls_and_kwargs:  # `create_optimizer` takes keys out of them
            bound.optimizer_cls_and_kwargs = (
                given.optimizer_cls_and_kwargs[0],
                dict(given.optimizer_cls_and_kwargs[1]),
            )
        bound.create_optimizer()
        bound.create_scheduler(num_training_steps=self.rounds)
        self._scheduler = bound.lr_scheduler
        optimizer: torch.optim.Optimizer = bound.optimizer
        return optimizer

    def scheduler(self, optimizer: Any) -> Any:
        scheduler, self._scheduler = self._scheduler, None
        return scheduler

    def evaluate(self, model: nn.Module) -> dict[str, float | None]:
        if self._trainer.eval_dataset is None:
            return {}
        scores = numbers(self._bound(model).evaluate())
        return {
            name.removeprefix("eval_"): value for name, value in scores.items() if not name.endswith(TIMINGS)
        }

    def export(self, model: nn.Module, folder: Path, *, merge: bool) -> None:
        """Write the model and its tokenizer, as the Trainer's `save_model` does."""
        if hasattr(model, "save_pretrained"):
            write_model(model, folder, merge=merge)
        else:
            refuse_merge(model, merge)
            write_state(model, folder)
        trainer = self._trainer
        processor = trainer.processing_class or getattr(trainer.data_collator, "tokenizer", None)
        if processor is not None:
            processor.save_pretrained(folder)
