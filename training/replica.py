"""Keep a worker's copy of the model's values equal to the master's."""

import threading
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import torch

from .. import codec as codecs
from ..codec import PayloadError
from .guess import Guess
from .layout import Layout
from .update import Update, checksum


class OutOfStep(Exception):
    """The error of a replica that differs from the master's. Only a snapshot mends that."""


class Loaded(NamedTuple):
    """What was put into the model."""

    version: int
    guessed_steps: int
    buffers: dict[str, torch.Tensor]  # later updates leave these alone
    frozen: list[str]  # the frozen parameters that got new values


class Replica:
    """The worker's copy of the model's values.

    It is kept apart from the model, so that updates can be applied while a gradient is being computed, and
    so that a model which writes to its own weights cannot damage it.
    """

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.version: int | None = None
        self._values = np.zeros(layout.size, dtype=np.float32)
        self._buffers: dict[str, torch.Tensor] = {}
        self._frozen: dict[str, torch.Tensor] = {}  # until the next `load`
        self.went_back = False  # the master began again at an earlier round; whoever acts on that clears it
        self.guess: Guess | None = None  # once the worker has had overlapped work
        self.cannot_guess = ""  # why, if so
        self._codec = codecs.get("rotated")
        self._lock = threading.Lock()

    def apply(self, update: Update) -> None:
        with self._lock:
            version, self.version = self.version, None
            if not update.snapshot and version != update.version - 1:
                raise OutOfStep(f"update {update.version} does not follow version {version}")
            if version is not None and update.version < version:
                self.guess, self.went_back = None, True  # its optimizer and schedule are of later rounds
            guess, change = self.guess, None
            if guess and update.values and version == update.version - 1:
                with suppress(MemoryError):  # the guess only learns its scale from this
                    change = -self._values
            try:
                self._decode(update)
            except PayloadError as error:
                raise OutOfStep(f"update {update.version} is damaged: {error}") from error
            if update.values and checksum(self._values) != update.checksum:
                raise OutOfStep(f"the checksum differs after update {update.version}")
            self.version = update.version
            if change is not None:
                change += self._values
            if guess is not None:
                guess.update_applied(change, update.step_energy, update.settled)

    def _decode(self, update: Update) -> None:
        if update.snapshot:
            if len(update.values) != self._values.nbytes:
                raise PayloadError(f"it has {len(update.values):,} bytes, not {self._values.nbytes:,}")
            self._values[:] = np.frombuffer(update.values, np.float32)
        elif update.values:
            self._codec.accumulate(update.values, self._values, 1.0)
        self._buffers = self._buffers | self.layout.buffer_list.unpack(update.buffers)
        self._frozen |= self.layout.frozen_list.unpack(update.frozen)

    @torch.no_grad()
    def load(self, batch: int = 1) -> Loaded:
        """Copy the values into the model, with the guess at the missing updates if there is one."""
        with self._lock:
            if self.version is None:
                raise OutOfStep("the replica is waiting for a snapshot")
            flat, buffers, steps = torch.from_numpy(self._values), self._buffers, 0
            if self.guess:
                flat = self.guess.offset(batch).add_(flat)
                buffers, steps = self.guess.buffers(buffers), len(self.guess)
            for parameter, values in self.layout.views(flat):
                parameter.copy_(values)
            for name, buffer in self.layout.buffers().items():
                buffer.copy_(buffers[name])
            frozen, self._frozen = self._frozen, {}
            for name, values in frozen.items():
                self.layout.frozen[name].copy_(values)
            return Loaded(self.version, steps, buffers, list(frozen))

    def forget_frozen(self) -> None:
        """Drop the values that are not in the model yet, before its own are compared with a master's."""
        with self._lock:
            self._frozen = {}
