"""One worker's recent response times.

The window is long, because a short count makes a biased decoding weight. It is sized by on-time answers, so
a worker that is nearly always late is judged on as much evidence as any other. When the worker stops
behaving as predicted, everything before the change is forgotten.
"""

import math

import numpy as np

from ...planner.code import FloatArray
from ...planner.deadline import SHORTEST
from ...planner.latency import BoolArray
from ...planner.pace import Pace
from ..assignment import Response

ON_TIME_ANSWERS = 200
LONGEST = 5000
UNHEARD = 30  # responses
# A CUSUM test for each factor by which the odds of being late may have changed. A steady worker sets one off
# less than once in e^12 rounds; a punctual one that stops answering does so in five.
ODDS_FACTORS = (30.0, 3.0, 1 / 3, 1 / 30)
ALARM = 12.0
SUREST = 0.02  # no prediction is trusted beyond this, or one hiccup would count as a change

# A worker's speed has changed if so many answers in a row take this many times more, or less, than predicted.
IN_A_ROW, OTHER_SPEED = 6, 2.0

COLUMNS = ROUND, SECONDS, ANSWERED, ON_TIME, BATCH, BITS, COMPUTE, UPLOAD, DOWN_BITS, DOWNLOAD = range(10)
AMOUNTS, PHASES = [BATCH, BITS, DOWN_BITS], [COMPUTE, UPLOAD, DOWNLOAD]


class History:
    def __init__(self, rows: FloatArray | None = None) -> None:
        rows = np.empty((0, 0)) if rows is None else rows
        self.rows: FloatArray = np.pad(rows, ((0, 0), (0, len(COLUMNS) - rows.shape[1])))  # older have fewer
        self._evidence = [0.0] * len(ODDS_FACTORS)
        self._since = [0] * len(ODDS_FACTORS)  # how many responses each piece of evidence spans
        self.pace = Pace()
        self._unexpected: list[int] = []  # the rounds of the latest answers, if they were all off the pace
        self.refit()

    def __len__(self) -> int:
        return len(self.rows)

    def add(self, response: Response) -> bool:
        """Record a response, or revise the one for the same round. Returns whether the worker has changed."""
        work = response.assignment
        row = [work.round, response.seconds, response.answered, response.on_time, work.batch, work.bits]
        row += [response.phases.compute, response.phases.upload, work.down_bits, response.phases.download]
        if len(same := np.flatnonzero(self.rows[:, ROUND] == work.round)):
            self.rows[same[0]] = row
            return response.answered and self._test_speed(self.rows[same[0]])
        self.rows = np.vstack([self.rows[-LONGEST + 1 :], row])
        if len(on_time := np.flatnonzero(self.rows[:, ON_TIME])) > ON_TIME_ANSWERS:
            self.rows = self.rows[on_time[-ON_TIME_ANSWERS - 1] + 1 :]
        if response.answered and self._test_speed(self.rows[-1]):
            return True
        return self._test_for_change(work.p, late=not response.on_time)

    def refit(self) -> None:
        done = self.rows[self.rows[:, ANSWERED] > 0]
        if len(done):
            self.pace = self.pace.refit(done[:, AMOUNTS], done[:, PHASES])

    def _test_speed(self, row: FloatArray) -> bool:
        """A worker can become slower or quicker without being late any more or less often."""
        predicted, measured = float(self.pace.phases(row[AMOUNTS]).sum()), float(row[PHASES].sum())
        small, large = sorted((predicted, measured))
        if not (small and large > OTHER_SPEED * small and large - small > max(SHORTEST, row[SECONDS] / 5)):
            self._unexpected.clear()
            return False
        self._unexpected.append(int(row[ROUND]))
        if len(self._unexpected) < IN_A_ROW:
            return False
        self._keep(self.rows[self.rows[:, ROUND] >= self._unexpected[0]])
        return True

    def _keep(self, rows: FloatArray) -> None:
        self.rows, self._unexpected = rows, []
        self._evidence, self._since = [0.0] * len(ODDS_FACTORS), [0] * len(ODDS_FACTORS)

    def _test_for_change(self, predicted: float, *, late: bool) -> bool:
        for i, factor in enumerate(ODDS_FACTORS):
            p = max(predicted, SUREST) if factor > 1 else min(predicted, 1 - SUREST)
            total = self._evidence[i] + late * math.log(factor) - math.log(1 - p + p * factor)
            self._evidence[i], self._since[i] = (total, self._since[i] + 1) if total > 0 else (0.0, 0)
        strongest = int(np.argmax(self._evidence))
        if self._evidence[strongest] < ALARM:
            return False
        self._keep(self.rows[-self._since[strongest] :])
        return True

    def on_time_answers(self) -> int:
        return int(self.rows[:, ON_TIME].sum())

    def slowest_answer(self) -> float:
        return float(self.rows[self.rows[:, ANSWERED] > 0, SECONDS].max(initial=0.0))

    def answers(self) -> int:
        return int(self.rows[:, ANSWERED].sum())

    def needs_timing_at(self, batch: int, answers: int) -> bool:
        """Whether it lacks that many answers for a batch of about this size, and has not just failed."""
        answered = self.rows[:, ANSWERED] > 0
        return bool((self.rows[answered, BATCH] >= batch / 2).sum() < answers and answered[-1:].all())

    def measured(self) -> bool:
        """Whether there is a recent answer. Late work is given up, and so can never correct a wrong pace."""
        return bool(self.rows[-UNHEARD:, ANSWERED].any())

    def on_time_rate(self, responses: int) -> float:
        """Over the latest so many responses. Those that it has yet to give count as on time."""
        return 1 - int((self.rows[-responses:, ON_TIME] == 0).sum()) / responses

    def unproven(self, answers: int) -> bool:
        """Whether it lacks that many answers, or a recent one, and has not just failed."""
        return (self.answers() < answers or not self.measured()) and (
            len(self) < answers or math.isfinite(self.rows[-1, SECONDS])
        )

    def times(self, batch: float, bits: float, down_bits: float) -> tuple[FloatArray, BoolArray]:
        """The response times as they would have been with this load, and which of them were answers."""
        more = np.array([batch, bits, down_bits]) - self.rows[:, AMOUNTS]
        return self.rows[:, SECONDS] + more @ self.pace.slopes, self.rows[:, ANSWERED] > 0
