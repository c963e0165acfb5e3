"""Keep a worker's copy of the model's values equal to the master's."""

import threading

import numpy as np
import torch

from .. import codec as codecs
from ..codec import PayloadError
from .layout import Layout
from .update import Update, checksum


class OutOfStep(Exception):
    """The error of a replica that differs from the master's. Only a snapshot mends that."""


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
        self.frozen_loads = 0
        self._codec = codecs.get("rotated")
        self._lock = threading.Lock()

    def apply(self, update: Update) -> None:
        with self._lock:
            version, self.version = self.version, None
            if not update.snapshot and version != update.version - 1:
                raise OutOfStep(f"update {update.version} does not follow version {version}")
            try:
                self._decode(update)
            except PayloadError as error:
                raise OutOfStep(f"update {update.version} is damaged: {error}") from error
            if update.values and checksum(self._values) != update.checksum:
                raise OutOfStep(f"the checksum differs after update {update.version}")
            self.version = update.version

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
    def load(self) -> dict[str, torch.Tensor]:
        """Copy the values into the model. Returns the buffers as loaded, which later updates leave alone."""
        with self._lock:
            if self.version is None:
                raise OutOfStep("the replica is waiting for a snapshot")
            for parameter, values in self.layout.views(torch.from_numpy(self._values)):
                parameter.copy_(values)
            for name, buffer in self.layout.buffers().items():
                buffer.copy_(self._buffers[name])
            if self._frozen:
                self.frozen_loads += 1
            while self._frozen:
                name, values = self._frozen.popitem()
                self.layout.frozen[name].copy_(values)
            return self._buffers
