"""The master's frozen parameters, as its workers get them."""

import asyncio

from ..common.threads import SerialThread
from ..rounds.trainer import Trainer
from ..training.layout import Bytes


class FrozenSource:
    """The pieces and their digests. Make it in the trainer's thread, after a resume: it hashes them all."""

    def __init__(self, trainer: Trainer, thread: SerialThread) -> None:
        self._trainer, self._thread = trainer, thread
        self.pieces, self.digests = trainer.model.frozen.pieces, trainer.model.frozen.digests()
        self._packed: Bytes | None = None

    def read(self, number: int) -> asyncio.Future[bytes]:
        """Empty for a tensor that the optimizer changes, since every snapshot holds that."""
        model, piece = self._trainer.model, self.pieces[number]
        return self._thread.run(
            lambda: b"" if piece.name in model.stepped_frozen else model.frozen.read(piece)
        )

    def packed(self) -> asyncio.Future[Bytes]:
        """All of them, for a worker of a release that cannot say which it has."""

        def pack() -> Bytes:
            if self._packed is None or self._trainer.model.stepped_frozen:
                self._packed = self._trainer.frozen()
            return self._packed

        return self._thread.run(pack)
