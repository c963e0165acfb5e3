"""One worker's recent response times, and the speeds and link rates that they show.

The window is long, because a short count makes a biased decoding weight. It is sized by on-time answers, so
a worker that is nearly always late is judged on as much evidence as any other. When the worker stops
behaving as predicted, everything before the change is forgotten.
"""

import math

import numpy as np

from ...planner.code import FloatArray
from ...planner.deadline import SHORTEST
from ...planner.latency import BoolArray
from ...planner.pace import Line, Pace, fit_line
from ..assignment import Response, WorkerStatus

MIN_RESPONSES = 3  # before a worker is judged
WINDOW_ON_TIME, MAX_WINDOW = 200, 5000
RECENT = 30  # responses
RECENT_TRANSFERS = 15
# A CUSUM test for each factor by which the odds of being late may have changed. A steady worker sets one off
# less than once in e^12 rounds; a punctual one that stops answering does so in five.
ODDS_FACTORS = (30.0, 3.0, 1 / 3, 1 / 30)
ALARM = 12.0
MIN_SURPRISE = 0.02  # no prediction is trusted beyond this, or one hiccup would count as a change
# A worker's speed has changed if so many answers in a row take this many times more, or less, than predicted.
ANSWERS_IN_A_ROW, SPEED_FACTOR = 4, 2.0

# Checkpoints store these columns, so new ones go at the end.
COLUMNS = ROUND, SECONDS, ANSWERED, ON_TIME, BATCH, BITS, COMPUTE, UPLOAD, DOWN_BITS, DOWNLOAD = range(10)
AMOUNTS, PHASES = [BATCH, BITS, DOWN_BITS], [COMPUTE, UPLOAD, DOWNLOAD]


def _seconds_a_bit(bits: FloatArray, seconds: FloatArray, default: float) -> float:
    """From the quickest of the recent transfers but one. A link never beats its rate, and a queue only adds.

    If all of them queued, the link seems slower than it is, so it gets fewer bits and the queue drains.
    """
    rates = np.sort((seconds[bits > 0] / bits[bits > 0])[-RECENT_TRANSFERS:])
    return max(float(rates[len(rates) // 8]), 0.0) if len(rates) else default


class Timings:
    """A row for each response of one worker. Overlapped work has the time that it would take in lockstep."""

    def __init__(self, rows: FloatArray | None = None) -> None:
        rows = np.empty((0, 0)) if rows is None else rows
        self.pace = Pace()
        self.missed_rounds = 0.0  # under overlap: the part of the recent rounds in which it did not count
        self._rounds = 0
        self._keep(np.pad(rows, ((0, 0), (0, len(COLUMNS) - rows.shape[1]))))  # older ones have fewer

    def __len__(self) -> int:
        return len(self.rows)

    def _keep(self, rows: FloatArray) -> None:
        self.rows, self._off_pace = rows, 0
        self._evidence = [0.0] * len(ODDS_FACTORS)
        self._spans = [0] * len(ODDS_FACTORS)  # how many responses each piece of evidence covers

    def add(self, response: Response) -> bool:
        """Record a response, or revise one that was late. Returns whether the worker has changed."""
        work, (compute, upload, download) = response.assignment, response.phases
        on_time = response.answered if work.depth else response.on_time
        row = [work.round, response.seconds, response.answered, on_time, work.batch, work.bits]
        row += [compute, upload, work.down_bits, download]
        late = np.flatnonzero((self.rows[:, ROUND] == work.round) & (self.rows[:, ANSWERED] == 0))
        if len(late) and not work.depth:
            self.rows[late[0]] = row
            return response.answered and self._speed_changed(self.rows[late[0]])
        self.rows = np.vstack([self.rows[-MAX_WINDOW + 1 :], row])
        counted = np.flatnonzero(self.rows[:, ON_TIME])
        if len(counted) > WINDOW_ON_TIME:
            self.rows = self.rows[counted[-WINDOW_ON_TIME - 1] + 1 :]
        if response.answered and self._speed_changed(self.rows[-1]):
            return True
        return self._lateness_changed(0.0 if work.depth else work.p, late=not on_time)

    def add_round(self, *, missed: bool) -> None:
        self._rounds = min(self._rounds + 1, WINDOW_ON_TIME // 2)
        self.missed_rounds += (missed - self.missed_rounds) / (self._rounds + 1)

    def refit(self, status: WorkerStatus) -> None:
        """Until updates have been timed, the link's round trip and its first snapshot stand in for them."""
        done = self.rows[self.rows[:, ANSWERED] > 0]
        compute = fit_line(done[:, BATCH], done[:, COMPUTE], self.pace.lines[0].fixed)
        down = _seconds_a_bit(done[:, DOWN_BITS], done[:, DOWNLOAD] - status.round_trip, status.seconds_a_bit)
        up = _seconds_a_bit(done[:, BITS], done[:, UPLOAD], 0.0)
        self.pace = Pace((compute, Line(0.0, up), Line(status.round_trip, down)))

    def machine(self) -> tuple[float, ...]:
        """Its entry in each field of `Machines`, but the last."""
        done, (compute, up, down) = self.rows[self.rows[:, ANSWERED] > 0], self.pace.lines
        device = np.maximum(done[:, SECONDS] - done[:, UPLOAD] - done[:, DOWNLOAD], done[:, COMPUTE])
        rests = np.sort(device - compute.slope * done[:, BATCH])
        call = max(float(rests[(len(rests) - 1) // 2]), 0.0)
        usual = (call + compute.slope * done[:, BATCH]).sum()
        # A few stalls say little about their mean, so the usual time counts for some more answers.
        stalling = max(1 + (device.sum() / max(usual, 1e-9) - 1) * len(done) / (len(done) + 10), 1.0)
        per_sample = max(compute.slope, 0.01 * call / done[:, BATCH].mean(), 1e-9)
        answered = self.rows[-RECENT:, ON_TIME].mean()
        return (
            call * stalling,
            per_sample * stalling,
            stalling,
            answered,
            *self.pace.slopes[1:],
            up.fixed + down.fixed,
        )

    def _speed_changed(self, row: FloatArray) -> bool:
        """A worker can become slower or quicker without being late any more or less often."""
        predicted, measured = float(self.pace.phases(row[AMOUNTS])[0]), float(row[COMPUTE])
        small, large = sorted((predicted, measured))
        off_pace = small and large > SPEED_FACTOR * small and large - small > max(SHORTEST, row[SECONDS] / 5)
        self._off_pace = self._off_pace + 1 if off_pace else 0
        if self._off_pace < ANSWERS_IN_A_ROW:
            return False
        self._keep(self.rows[np.flatnonzero(self.rows[:, ANSWERED])[-ANSWERS_IN_A_ROW:][0] :])
        return True

    def _lateness_changed(self, predicted: float, *, late: bool) -> bool:
        for i, factor in enumerate(ODDS_FACTORS):
            p = max(predicted, MIN_SURPRISE) if factor > 1 else min(predicted, 1 - MIN_SURPRISE)
            total = self._evidence[i] + late * math.log(factor) - math.log(1 - p + p * factor)
            self._evidence[i], self._spans[i] = (total, self._spans[i] + 1) if total > 0 else (0.0, 0)
        strongest = int(np.argmax(self._evidence))
        if self._evidence[strongest] < ALARM:
            return False
        self._keep(self.rows[-self._spans[strongest] :])
        return True

    def on_time_answers(self) -> int:
        return int(self.rows[:, ON_TIME].sum())

    def slowest_answer(self) -> float:
        return float(self.rows[self.rows[:, ANSWERED] > 0, SECONDS].max(initial=0.0))

    def last_answered_batch(self) -> float:
        return float(self.rows[self.rows[:, ANSWERED] > 0, BATCH][-1:].sum())

    def has_recent_answer(self) -> bool:
        """Late work is given up, so without one nothing could correct a wrong speed."""
        return bool(self.rows[-RECENT:, ANSWERED].any())

    def times(self, batch: float, bits: float, down_bits: float) -> tuple[FloatArray, BoolArray]:
        """The response times as they would have been with this load, and which of them were answers."""
        more = np.array([batch, bits, down_bits]) - self.rows[:, AMOUNTS]
        return np.maximum(self.rows[:, SECONDS] + more @ self.pace.slopes, 0.0), self.rows[:, ANSWERED] > 0
