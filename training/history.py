"""One worker's recent response times.

The window is long, because a short count makes a biased decoding weight. It is sized by on-time answers, so
a worker that is nearly always late is judged on as much evidence as any other. When the worker stops
behaving as predicted, everything before the change is forgotten.
"""

import math

import numpy as np

from ..planner.code import FloatArray
from ..planner.latency import BoolArray
from .assignment import Response

ON_TIME_ANSWERS = 200
LONGEST = 5000
# A CUSUM test for each factor by which the odds of being late may have changed. A steady worker sets one off
# less than once in e^12 rounds; a punctual one that stops answering does so in five.
ODDS_FACTORS = (30.0, 3.0, 1 / 3, 1 / 30)
ALARM = 12.0
SUREST = 0.02  # no prediction is trusted beyond this, or one hiccup would count as a change

COLUMNS = ROUND, SECONDS, ANSWERED, ON_TIME, BATCH, BITS, COMPUTE, UPLOAD = range(8)


class History:
    def __init__(self, rows: FloatArray | None = None) -> None:
        self.rows: FloatArray = np.empty((0, len(COLUMNS))) if rows is None else rows
        self._evidence = [0.0] * len(ODDS_FACTORS)
        self._since = [0] * len(ODDS_FACTORS)  # how many responses each piece of evidence spans

    def __len__(self) -> int:
        return len(self.rows)

    def add(self, response: Response) -> bool:
        """Record a response, or revise the one for the same round. Returns whether the worker has changed."""
        work = response.assignment
        row = [work.round, response.seconds, response.answered, response.on_time, work.batch, work.bits]
        row += [response.compute_seconds, response.upload_seconds]
        if len(same := np.flatnonzero(self.rows[:, ROUND] == work.round)):
            self.rows[same[0]] = row
            return False
        self.rows = np.vstack([self.rows[-LONGEST + 1 :], row])
        if len(on_time := np.flatnonzero(self.rows[:, ON_TIME])) > ON_TIME_ANSWERS:
            self.rows = self.rows[on_time[-ON_TIME_ANSWERS - 1] + 1 :]
        return self._test_for_change(work.p, late=not response.on_time)

    def _test_for_change(self, predicted: float, *, late: bool) -> bool:
        for i, factor in enumerate(ODDS_FACTORS):
            p = max(predicted, SUREST) if factor > 1 else min(predicted, 1 - SUREST)
            total = self._evidence[i] + late * math.log(factor) - math.log(1 - p + p * factor)
            self._evidence[i], self._since[i] = (total, self._since[i] + 1) if total > 0 else (0.0, 0)
        strongest = int(np.argmax(self._evidence))
        if self._evidence[strongest] < ALARM:
            return False
        self.rows = self.rows[-self._since[strongest] :]
        self._evidence, self._since = [0.0] * len(ODDS_FACTORS), [0] * len(ODDS_FACTORS)
        return True

    def on_time_answers(self) -> int:
        return int(self.rows[:, ON_TIME].sum())

    def slowest_answer(self) -> float:
        return float(self.rows[self.rows[:, ANSWERED] > 0, SECONDS].max(initial=0.0))

    def times(self, batch: int, bits: int) -> tuple[FloatArray, BoolArray]:
        """The response times as they would have been with this much work, and which of them were answers."""
        rows = self.rows
        answered = rows[:, ANSWERED] > 0
        seconds, done = rows[:, SECONDS], rows[answered]
        if len(done) and (rows[:, BITS] != bits).any():
            seconds = seconds + np.median(done[:, UPLOAD] / done[:, BITS]) * (bits - rows[:, BITS])
        if len(done) and (rows[:, BATCH] != batch).any():
            seconds = seconds + _seconds_per_sample(done) * (batch - rows[:, BATCH])
        return np.maximum(seconds, 0.0), answered


def _seconds_per_sample(rows: FloatArray) -> float:
    """The slope from the small batches to the large. Until both were seen, all time is per-sample."""
    batch, compute = rows[:, BATCH], rows[:, COMPUTE]
    proportional = float(np.median(compute / batch))
    if batch.max() < 1.2 * batch.min():
        return proportional
    large = batch > (batch.min() + batch.max()) / 2
    rise = np.median(compute[large]) - np.median(compute[~large])
    return float(np.clip(rise / (np.median(batch[large]) - np.median(batch[~large])), 0.0, proportional))
