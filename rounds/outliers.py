"""Find the uploads that are far larger than both the other workers' and their own worker's earlier ones.

An upload has several sizes: one for its decoded gradient, and one for each buffer. A size of 0 says nothing.
This guards against faults. A worker that means harm can stay under the limits, or raise them slowly.
"""

import math
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from ..planner.code import FloatArray
from ..training.config import Config
from ..training.layout import Layout
from .round import Arrival

RECENT_UPLOADS = 9  # of a worker, whose median is its usual size
# Gradients shrink as the model learns, while a hard batch can still give one as large as in the beginning.
LEAST_PART_OF_PEAK = 0.1
RECENT_ROUNDS = 20  # who was heard in so many rounds before the newest other worker is compared with
LENIENCE = 100  # for a first upload, where little is known of what to expect
BELIEVED_AFTER = 20  # uploads in a row that were set aside, while nobody else's counted
LARGEST = 1e100  # so that no product overflows
MAX_WORKERS = 5000  # whose pasts are kept


def _median(rows: FloatArray) -> FloatArray:
    """The lower median of the sizes above 0 in each column, or 0 where there are none."""
    known = (rows > 0).sum(axis=0)
    middle = len(rows) - 1 - known // 2
    return np.asarray(np.sort(rows, axis=0)[middle, np.arange(rows.shape[1])])


def _largest(tensor: torch.Tensor) -> float:
    """Of its finite values: a running maximum may hold an infinity, and a table NaN."""
    values = (tensor.abs() if tensor.is_complex() else tensor).double().nan_to_num(0, 0, 0)
    return float(values.abs().max()) if values.numel() else 0.0


@dataclass
class _Past:
    """The sizes of one worker's uploads."""

    recent: FloatArray  # a row for each of the latest that counted
    peak: FloatArray  # the highest that their median has been
    newest: FloatArray  # whether it counted or not
    round: int  # of that one
    set_aside: int = 0

    @property
    def usual(self) -> FloatArray:
        return np.maximum(_median(self.recent), LEAST_PART_OF_PEAK * self.peak)

    def add(self, sizes: FloatArray) -> None:
        self.recent = np.vstack([self.recent[1:], sizes])
        enough = (self.recent > 0).sum(axis=0) > RECENT_UPLOADS // 2  # or a single fault would stay for good
        self.peak = np.maximum(self.peak, enough * _median(self.recent))


class OutlierCheck:
    """The memory of each worker's sizes, and the judge of new uploads."""

    def __init__(self, config: Config, layout: Layout) -> None:
        self.factor, self.local, self.layout = config.cluster.outlier_factor, config.local, layout
        self.out_of_line: set[str] = set()  # the workers whose newest upload was set aside
        self._pasts: dict[str, _Past] = {}
        self._in_a_row = Counter[str]()  # uploads set aside, since the last that counted
        self._width = 1 + len(layout.buffer_list.names)

    def judge(
        self, number: int, arrivals: Sequence[Arrival], energies: Sequence[float], working: Collection[str]
    ) -> dict[Arrival, str]:
        """From each decoded gradient's squared norm, to the uploads that must not count, and why.

        `working` names those with a share of the round, whether they have answered or not.
        """
        if not self.factor:
            return {}
        sizes = {each: self._sizes(each, energy) for each, energy in zip(arrivals, energies, strict=True)}
        for arrival, size in sizes.items():
            past = self._past_of(arrival.name)
            past.newest, past.round = size, number
        self._believe_if_alone()
        # The others matter only to an upload that its own past does not explain.
        limits = {each: self.factor * self._pasts[each.name].usual for each in arrivals}
        if doubtful := [each for each in arrivals if (sizes[each] > limits[each]).any()]:
            limits |= self._limits(doubtful, self.factor, {*working, *(each.name for each in arrivals)})
        verdicts = {}
        for arrival, size in sizes.items():
            parts = size / np.where(limits[arrival] > 0, limits[arrival], math.inf)
            if parts.max() > 1:
                verdicts[arrival] = self._describe(int(parts.argmax()), self.factor * parts.max())
                self._pasts[arrival.name].set_aside += 1
                self.out_of_line.add(arrival.name)
            else:
                self.out_of_line.discard(arrival.name)
                self._pasts[arrival.name].add(size)
        self._in_a_row.update(arrival.name for arrival in verdicts)
        if len(verdicts) < len(arrivals):
            self._in_a_row.clear()
        return verdicts

    def _sizes(self, arrival: Arrival, energy: float) -> FloatArray:
        """A gradient's noise falls with the square root of its batch, so that is taken out."""
        assert arrival.upload
        sent = self.layout.buffer_list.unpack(arrival.upload.buffers)
        gradient = math.sqrt(energy * arrival.response.assignment.batch)
        buffers = [_largest(sent[name]) if name in sent else 0.0 for name in self.layout.buffer_list.names]
        return np.fmin([gradient, *buffers], LARGEST)

    def _past_of(self, name: str) -> _Past:
        """It becomes the last in `_pasts`, which is so kept in the order in which they were heard."""
        past = self._pasts.pop(name, None)
        if not past:
            nothing = np.zeros(self._width)
            past = _Past(np.zeros((RECENT_UPLOADS, self._width)), nothing, nothing, 0)
        if len(self._pasts) >= MAX_WORKERS:
            del self._pasts[next(iter(self._pasts))]
        self._pasts[name] = past
        return past

    def _believe_if_alone(self) -> None:
        """A worker with a clean record must not be outvoted for ever by some who have left."""
        believed = {
            name: past
            for name, count in self._in_a_row.items()
            if (past := self._pasts.get(name)) and past.set_aside == count >= BELIEVED_AFTER
        }
        if believed:
            self._pasts = believed

    def _limits(
        self, arrivals: Sequence[Arrival], factor: float, working: set[str]
    ) -> dict[Arrival, FloatArray]:
        """The median over the workers includes the one in doubt, so a lone worker is never out of line.

        One that has left is judged by what counted, or a faulty machine would gain a vote with each new name.
        """
        since = [past.round for past in self._pasts.values()][-2:][0] - RECENT_ROUNDS
        heard = {name: past for name, past in self._pasts.items() if past.round >= since}
        votes = [
            np.maximum(past.newest if name in working else past.recent[-1], past.usual)
            for name, past in heard.items()
        ]
        others = _median(np.array(votes))
        # A run's first uploads are too few to tell what is usual.
        lenience = np.where(np.any([past.usual > 0 for past in heard.values()], axis=0), 1, LENIENCE)
        held = np.array([0.0, *map(_largest, self.layout.buffers().values())])
        if self.local:  # sites may differ in all their data, and buffers hold its statistics in its own units
            lenience = np.array([LENIENCE, *[LARGEST] * (self._width - 1)])
        limits = {}
        for arrival in arrivals:
            own = self._pasts[arrival.name].usual
            limits[arrival] = factor * np.max([own, np.where(own > 0, 1, lenience) * others, held], axis=0)
        return limits

    def _describe(self, column: int, times: float) -> str:
        what = f'buffer "{self.layout.buffer_list.names[column - 1]}"' if column else "gradient"
        return f"its {what} is out of line: at least {times:.3g} times the other workers' and its own before"

    def state(self) -> dict[str, Any]:
        return {
            name: (
                torch.from_numpy(np.vstack([past.peak, past.newest, past.recent])),
                past.round,
                past.set_aside,
            )
            for name, past in self._pasts.items()
        }

    def restore(self, state: Mapping[str, Any]) -> None:
        for name, (tensor, number, set_aside) in state.items():
            rows = tensor.numpy()
            self._pasts[name] = _Past(rows[2:], rows[0], rows[1], number, set_aside)
