"""What the adapters of Lightning and of transformers share."""

import math
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import nn

from ...common.errors import InputError
from ...common.text import printable
from ..findings import Findings
from ..internal import InternalTask
from .copying import refuse_use_of_original
from .loaders import TrainingData
from .seeding import seeded

TRIAL_BATCH = 4
AFTER_STEP = "What must follow each step belongs in the optimizer's register_step_post_hook"
PRECISION = "a worker computes in float32, or with --bfloat16 under autocast"


@dataclass
class Settings:
    """What a script asks of its trainer, in the terms of a run."""

    epochs: float | None = None
    max_steps: int | None = None  # with `epochs`, whichever comes first
    eval_epochs: float | None = None
    eval_steps: float | None = None  # below 1, a part of the run
    values: dict[str, Any] = field(default_factory=dict)  # by key, such as "train.clip"
    # What cannot be reproduced, by the key with which the user may decide the matter instead.
    needs_key: dict[str, str] = field(default_factory=dict)
    refused: list[str] = field(default_factory=list)
    unused: dict[str, list[str]] = field(default_factory=dict)  # names, by their kind

    def leave_out(self, kind: str, names: Iterable[str]) -> None:
        self.unused.setdefault(kind, []).extend(names)


class Adapter(InternalTask):
    """A task made from a script's objects. `original` is the script's own model, which is only copied."""

    def __init__(self, original: nn.Module, data: TrainingData, settings: Settings) -> None:
        self.original, self.data, self.settings = original, data, settings
        self.rounds, self.batch_size = self.own_rounds or data.steps, data.step_size
        self._loss_checked = False
        self.findings = Findings()
        for kind, names in settings.unused.items():
            if names:
                listed = ", ".join(dict.fromkeys(names))
                self.findings.note("parts of the script with no meaning here", printable(f"{kind} {listed}"))
        for refusal in settings.refused:
            self.findings.note(
                "parts of the script that cannot be reproduced", printable(refusal), fatal=True
            )

    @property
    def own_rounds(self) -> int | None:
        """The steps that the script's own trainer would take."""
        epochs = self.settings.epochs
        limits = [self.settings.max_steps, epochs and math.ceil(epochs * self.data.steps)]
        return min((int(limit) for limit in limits if limit), default=None)

    def default_settings(self, given: Collection[str]) -> dict[str, Any]:
        settings = self.settings
        for key, what in settings.needs_key.items():
            if key not in given:
                raise InputError(printable(f"{what} cannot be reproduced. Remove it, or set {key} yourself."))
        values = {"train.batch_size": self.data.step_size, **settings.values}
        # An epoch of the script's may be shorter than the data set, by a dropped batch or by a limit.
        resized, passes = "train.batch_size" in given, self.data.epoch_size / len(self.data.samples)
        if settings.epochs and resized and self.own_rounds != settings.max_steps:
            values["train.epochs"] = settings.epochs * passes
        elif self.own_rounds:
            values["train.rounds"] = self.own_rounds
        elif "train.rounds" not in given:
            self.findings.note("cautions", "the script does not say how long to train. Set train.epochs")
        if settings.eval_epochs:
            every = max(1, int(settings.eval_epochs * self.data.steps))
            values["train.eval_every"] = "epoch" if resized else every
        elif settings.eval_steps and settings.eval_steps >= 1:
            values["train.eval_every"] = int(settings.eval_steps)
        elif settings.eval_steps and self.own_rounds:
            values["train.eval_every"] = math.ceil(settings.eval_steps * self.own_rounds)
        return values

    def set_length(self, rounds: int, batch_size: int) -> None:
        self.rounds, self.batch_size = rounds, batch_size

    @property
    def rounds_in_epoch(self) -> int:
        """As the script counts an epoch, unless the run is a whole number of passes over the data set."""
        own = math.ceil(self.data.epoch_size / self.batch_size)
        own = self.data.steps if self.batch_size == self.data.step_size else own
        whole = math.ceil(len(self.data.samples) / self.batch_size)
        return (
            whole if self.rounds % own and not self.rounds % whole and self.rounds != self.own_rounds else own
        )

    def dataset(self) -> Any:
        return self.data.samples

    def collate(self, samples: list[Any]) -> Any:
        return self.data.collate(samples)

    def trial_batch(self, shift: int = 0) -> Any:
        """A few samples from across the data set, the same each time."""
        samples = self.data.samples
        size = min(max(self.data.batch_size, 2), TRIAL_BATCH)
        indices = [(number * len(samples) // size + shift) % len(samples) for number in range(size)]
        with seeded():
            read_all = getattr(samples, "__getitems__", None)
            return self.collate(read_all(indices) if read_all else [samples[index] for index in indices])

    def checked(self, loss: Any, step: str, *originals: nn.Module) -> Any:
        """The loss. The first one is traced, to see that it comes from the model that trains."""
        if not self._loss_checked and isinstance(loss, torch.Tensor) and loss.requires_grad:
            for original in (self.original, *originals):
                refuse_use_of_original(loss, original, step)
            self._loss_checked = True
        return loss


def refuse_merge(model: nn.Module, merge: bool) -> None:
    """For a model that peft does not wrap whole. Without adapters there is nothing to merge."""
    if merge and any(hasattr(module, "lora_A") for module in model.modules()):
        raise InputError(
            f"{type(model).__name__} could not load its weights with the adapters folded in. Export it "
            "without --merge."
        )


def numbers(scores: Mapping[str, Any]) -> dict[str, float | None]:
    """Without the scores that are lists or text."""
    single = {name: getattr(value, "tolist", lambda v=value: v)() for name, value in scores.items()}
    return {name: float(value) for name, value in single.items() if isinstance(value, int | float)}
