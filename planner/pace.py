"""How a worker's time depends on its load: seconds a sample, a bit up and a bit down.

Each of the three phases is a straight line in its own amount. Whatever else a response takes, such as a
stall, does not depend on the plan, and is left to `latency`.
"""

from dataclasses import dataclass

import numpy as np

from .code import FloatArray

PHASES = COMPUTE, UP, DOWN = range(3)  # their amounts are the batch, and the bits of the upload and update
LEVELS = 0.5, 0.1, 0.1  # a link never beats its rate, and whatever else delays a transfer only adds to it
CONTRAST = 1.15  # between two amounts, for a slope to be taken from them
FEWEST = 2  # measurements at each
RECENT = 15
QUICKEST_BIT = 0.001  # seconds; a link's time below this is lost in the scheduler's


@dataclass(frozen=True)
class Line:
    """The time of one phase: seconds = fixed + slope · amount."""

    fixed: float = 0.0
    slope: float = 0.0


def fit_line(amounts: FloatArray, seconds: FloatArray, fixed: float = 0.0, level: float = 0.5) -> Line:
    """Through this quantile of the times at the small amounts, and at the large.

    Until both were seen, `fixed` stands.

    >>> fit_line(np.repeat([10.0, 30.0], 3), np.repeat([2.0, 4.0], 3))
    Line(fixed=1.0, slope=0.1)
    >>> fit_line(np.array([10.0]), np.array([2.0]))
    Line(fixed=0.0, slope=0.2)
    """
    amounts, seconds = amounts[measured := (amounts > 0) & (seconds > 0)], seconds[measured]
    if not len(amounts):
        return Line()
    large = amounts > np.sqrt(amounts.min() * amounts.max())
    if FEWEST <= large.sum() <= len(large) - FEWEST:
        (x0, y0), (x1, y1) = (_point(amounts[side], seconds[side], level) for side in (~large, large))
        if x1 >= CONTRAST * x0:
            slope = min(max((y1 - y0) / (x1 - x0), 0.0), y1 / x1)
            return Line(max(y0 - slope * x0, 0.0), slope)
    x, y = _point(amounts[-RECENT:], seconds[-RECENT:], level)
    return Line(min(fixed, y), max(y - fixed, 0.0) / x)


def _point(amounts: FloatArray, seconds: FloatArray, level: float) -> tuple[float, float]:
    """The median amount, and the quantile of the times that amounts near it took, scaled to it."""
    amount = float(np.sort(amounts)[len(amounts) // 2])
    near = np.abs(np.log(amounts / amount)) < np.log(CONTRAST) / 2
    times = np.sort(seconds[near] * amount / amounts[near])
    return amount, float(times[int(level * (len(times) - 1))])


@dataclass(frozen=True)
class Pace:
    """A worker's timing model: one `Line` for each phase."""

    lines: tuple[Line, ...] = (Line(),) * len(PHASES)

    def refit(self, amounts: FloatArray, seconds: FloatArray) -> "Pace":
        """Both are answers × phases, oldest first."""
        return Pace(
            tuple(fit_line(amounts[:, i], seconds[:, i], self.lines[i].fixed, LEVELS[i]) for i in PHASES)
        )

    @property
    def slopes(self) -> FloatArray:
        slopes = np.array([line.slope for line in self.lines])
        return np.where(slopes >= [0.0, QUICKEST_BIT, QUICKEST_BIT], slopes, 0.0)

    def phases(self, amounts: FloatArray) -> FloatArray:
        fixed, slopes = np.array([(line.fixed, line.slope) for line in self.lines]).T
        return np.asarray((fixed + slopes * amounts) * (amounts > 0))
