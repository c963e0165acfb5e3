"""Choose everyone's batch and bits, the update's bits and the lag, to reach a loss soonest.

Batches follow speed, which is a division. What is left is a short list of choices: the lag, who takes part,
and how much of a round the links may take. Each is priced as the seconds of a round times the rounds needed,
which grow with quantization error and with lag.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...planner.code import FloatArray, IntArray
from ...planner.latency import BoolArray
from ...training.config import AUTO_BITS
from ..downlink import drift

FREE = math.inf  # as a lag: workers run freely, and no round waits for a particular upload
UP_BITS = np.array([0.25, 0.375, 0.5, 0.75, 1, 1.25, 1.5, 2, 2.5, AUTO_BITS])
DOWN_BITS = UP_BITS[1:]
USEFUL_BITS = 0.75  # a link that carries fewer in a round uploads every second or fourth round instead
MAX_UTILISATION = 0.85  # of a link or of the master; nearer to 1, queues build up
UPLOAD_PARTS = np.array([0.1, 0.2, 0.4, MAX_UTILISATION, 2, math.inf])  # of a round, for an upload
DRIFT_COST = 0.01  # more rounds needed, for each unit of the replica's drift
MAX_TEAMS = 6
LAST_RESORT = 10  # multiplies the price of a choice that breaks one of the user's limits
# A simpler plan stands unless another is quicker by this part and by these seconds. So does the current one.
MIN_GAIN, MIN_GAIN_SECONDS = 0.04, 0.01


class Machines(NamedTuple):
    """What is known of the workers, as an array over them for each field. Times are in seconds."""

    call: FloatArray  # the device's fixed cost for a batch, with its stalls
    per_sample: FloatArray  # likewise
    stalling: FloatArray  # its mean time over its usual time
    on_time: FloatArray  # the part of its recent work that was not given up
    up: FloatArray  # for each bit of an upload
    down: FloatArray  # for each bit of an update
    latency: FloatArray  # the round trip, and whatever else of a transfer does not depend on the bits
    overlaps: FloatArray  # 1 if it can compute ahead of the updates

    def only(self, chosen: BoolArray) -> "Machines":
        return Machines(*(field[chosen] for field in self))


@dataclass(frozen=True)
class Options:
    """What the settings leave open, and what the run's optimizer pays for error and lag."""

    total: int  # samples a round
    min_batch: int
    up_bits: FloatArray  # the choices
    down_bits: FloatArray
    lags: Sequence[
        float
    ]  # 0 is lockstep; L is a pipeline in which a round waits for one upload from everyone
    max_lag: float
    phi: Callable[[float], float]
    lag_cost: float  # more rounds needed, for each squared round of lag
    max_variance: float
    step_seconds: float  # the master's
    deadline: float  # the user's, or infinite
    sideline: bool


@dataclass(frozen=True)
class Loads:
    """One choice, and what is expected of it. Arrays are over the workers; a batch of 0 leaves one out."""

    lag: float
    batches: IntArray
    bits: FloatArray
    down_bits: float
    even: bool  # whether the batches are, whatever the speeds
    price: float
    seconds: float  # of a round
    samples: FloatArray  # in a round, on average
    cycles: FloatArray  # seconds from the start of an update to the step after the next upload

    @property
    def simplicity(self) -> int:
        return int(self.lag == 0) + int(self.batches.all())

    def is_like(self, other: "Loads | None") -> bool:
        return (
            other is not None
            and self.lag == other.lag
            and np.array_equal(self.batches > 0, other.batches > 0)
        )


def divide(total: int, per_sample: FloatArray, fixed: FloatArray) -> tuple[FloatArray, FloatArray]:
    """The batches with which all finish at once, and when that is. Workers are on the last axis.

    >>> divide(100, np.array([0.01, 0.03, 0.01]), np.array([0.25, 0.25, 2.0]))
    (array([75., 25.,  0.]), array([1.]))
    """
    order = np.argsort(fixed, axis=-1)
    starts = np.take_along_axis(fixed, order, -1)
    speeds = np.take_along_axis(np.broadcast_to(1 / per_sample, fixed.shape), order, -1)
    # The time if only the first so many took part. It falls until the next would start too late to help.
    times = (total + np.cumsum(speeds * starts, axis=-1)) / np.cumsum(speeds, axis=-1)
    seconds = times.min(axis=-1, keepdims=True)
    return np.maximum(seconds - fixed, 0) / per_sample, seconds


def whole_batches(wanted: FloatArray, per_sample: FloatArray, least: int) -> IntArray:
    """Whole numbers from `least` up with the same sum. Each odd sample goes where it delays the round least.

    >>> whole_batches(np.array([11.4, 11.4, 4.6, 4.6]), np.array([2.0, 2.0, 5.0, 5.0]), 1)
    array([12, 12,  4,  4])
    """
    batches = np.maximum(np.floor(wanted + 1e-9), least).astype(np.int64)
    for _ in range(round(wanted.sum()) - batches.sum()):
        batches[((batches + 1 - wanted) * per_sample).argmin()] += 1
    for _ in range(batches.sum() - round(wanted.sum())):
        batches[np.where(batches > least, (batches - wanted) * per_sample, -math.inf).argmax()] -= 1
    return np.maximum(batches, least)


def choose_loads(machines: Machines, options: Options, current: Loads | None) -> Loads:
    """`current` must be for the same workers."""
    choices = [
        _best_for(machines, options, team, lag, even=even)
        for team in _teams(machines, options)
        for lag in options.lags
        for even in ((True, False) if lag == 0 else (False,))
    ]

    def preference(loads: Loads) -> float:
        margin = max(MIN_GAIN * loads.price, MIN_GAIN_SECONDS)
        favours = (loads.simplicity + loads.even) / 2 + loads.is_like(current)
        return loads.price - margin * favours if loads.price < math.inf else math.inf

    best = min(choices, key=preference)
    if current and best.is_like(current) and best.lag == 0:  # p is best known for the loads in use
        spare_sample = machines.per_sample <= max(0.1 * best.seconds, MIN_GAIN_SECONDS)
        close = (abs(best.batches - current.batches) <= 0.1 * current.batches + spare_sample).all()
        if close and np.allclose([*best.bits, best.down_bits], [*current.bits, current.down_bits], rtol=0.35):
            return current
    return best


def _teams(machines: Machines, options: Options) -> Iterator[BoolArray]:
    """Everyone; then without those whose fixed times are longest; and the quickest device alone."""
    count = len(machines.call)
    yield np.ones(count, dtype=bool)
    if options.sideline and count > 1:
        places = (machines.call + machines.latency + machines.up + machines.down).argsort().argsort()
        for size in np.unique(np.linspace(1, count - 1, MAX_TEAMS).round()):
            yield places < size
        yield np.arange(count) == (machines.call + machines.per_sample * options.total).argmin()


def _best_for(everyone: Machines, options: Options, team: BoolArray, lag: float, *, even: bool) -> Loads:
    """The cheapest bits for one team and lag. Arrays are (update's bits, upload's part, worker)."""
    m, total, step = everyone.only(team), options.total, options.step_seconds
    ahead = (m.overlaps > 0) & (lag > 0)  # the others work in lockstep
    down_bits = options.down_bits[:, None, None]
    download = m.down * down_bits

    # The round that the devices alone would allow says how many bits fit on the links.
    ideal = divide(total, m.per_sample, m.call)[1]
    affordable = ideal / np.maximum(m.up, 1e-12)
    period = np.ones(len(m.up))  # rounds from one upload to the next
    if lag == FREE:
        needed = min(USEFUL_BITS, options.up_bits[-1]) if len(options.up_bits) > 1 else options.up_bits[0]
        doublings = np.ceil(np.log2(needed / (MAX_UTILISATION * affordable))).clip(0, 2)
        period = np.where(ahead, np.minimum(2**doublings, np.maximum(total * m.per_sample / ideal, 1)), 1)
    place = np.searchsorted(options.up_bits, UPLOAD_PARTS[:, None] * affordable * period, side="right")
    place = np.maximum(place - 1, 0)
    bits, phi = options.up_bits[place], np.array([options.phi(each) for each in options.up_bits])[place]
    upload = m.up * bits
    transit = download + upload + m.latency + step

    planned = divide(total, m.per_sample, m.call / period + np.where(ahead, 0, transit))[0]
    planned = np.full_like(planned, total / len(m.up)) if even else planned
    batches = np.maximum(planned * period, options.min_batch)
    device = m.call + m.per_sample * batches
    cycles = device + transit

    busiest = np.maximum(download.max(axis=-1, keepdims=True), step) / MAX_UTILISATION
    if lag == FREE:
        between_uploads = np.where(ahead, np.maximum(device, upload / MAX_UTILISATION), cycles)
        rates = batches / between_uploads
        seconds = total / rates.sum(axis=-1, keepdims=True)
        samples = total * rates / rates.sum(axis=-1, keepdims=True)
        lags = np.where(ahead, cycles / seconds, 0)
        # Nothing paces free workers, so the links, the master and those in lockstep must keep up with them.
        keeps_up = np.where(ahead, upload <= device, cycles <= 1.1 * seconds)
        possible = keeps_up & (busiest <= seconds) & (lags <= options.max_lag)
    else:
        needs = np.where(ahead, np.maximum(np.maximum(device, upload), cycles / (lag + 1)), cycles)
        seconds = np.maximum(needs.max(axis=-1, keepdims=True), busiest if lag else 0)
        samples, lags, possible = batches, lag * ahead, np.ones_like(cycles, dtype=bool)
        seconds = seconds * m.stalling.max() ** (1 - 1 / len(m.up))  # each also waits out the others' stalls

    parts = samples / samples.sum(axis=-1, keepdims=True)
    rounds = (parts * np.sqrt(1 + phi) * (1 + options.lag_cost * lags**2)).sum(axis=-1)
    rounds *= 1 + DRIFT_COST * np.array([drift(each) for each in options.down_bits])[:, None]
    rounds /= 1 if lag == FREE else np.maximum((parts * m.on_time).sum(axis=-1), 0.1)
    prices = seconds[..., 0] * rounds
    least_variance = 1 + options.phi(options.up_bits[-1])
    too_noisy = (parts * (1 + phi)).sum(axis=-1) > options.max_variance * least_variance
    prices *= np.where(too_noisy | (seconds[..., 0] - step > options.deadline), LAST_RESORT, 1)
    prices = np.where(possible.all(axis=-1) & (ahead.any() or lag == 0), prices, math.inf)

    # Among bits that are about as cheap, take the most: a small saving may be only noise in the timings.
    good = prices <= prices.min() + min(0.01 * prices.min() + MIN_GAIN_SECONDS / 2, MIN_GAIN * prices.min())
    best = d, part = np.unravel_index(np.where(good, rounds, math.inf).argmin(), prices.shape)

    def spread(values: FloatArray | IntArray) -> FloatArray:
        out = np.zeros(len(team))
        out[team] = values
        return out

    whole = spread(whole_batches(planned[best] * period, m.per_sample, options.min_batch)).astype(np.int64)
    expected = prices[best], seconds[best][0], spread(samples[best]), spread(cycles[best])
    return Loads(lag, whole, spread(bits[part]), float(options.down_bits[d]), even, *expected)
