"""Choose batches and bits where the workers hold different shards.

A shard's weight is fixed, so a slow site cannot hand its work to a quick one. It can only answer with fewer
samples or bits, which adds noise. Each choice is priced as the seconds of a round times its noise.
Stalls are not shortened by a lighter load, so the loads follow the usual times.
"""

from typing import NamedTuple

import numpy as np

from ...planner.code import FloatArray, IntArray
from ...planner.holdings import Holdings, rough_variance
from ..downlink import drift
from .loads import LAST_RESORT, MAX_UTILISATION, MIN_GAIN, MIN_GAIN_SECONDS, Machines, Options, whole_batches

LENGTHS = 16  # of a round, that are tried
HALVINGS = 24
DRIFT_COST = 0.1  # more noise, for each unit of the replica's drift


class ShardLoads(NamedTuple):
    """Everyone's batch and bits, and the update's bits. A batch of 0 leaves a worker out."""

    batches: IntArray
    bits: FloatArray
    down_bits: float

    def is_close_to(self, other: "ShardLoads") -> bool:
        same_team = np.array_equal(self.batches > 0, other.batches > 0)
        bits = [*self.bits, self.down_bits], [*other.bits, other.down_bits]
        close = np.allclose(self.batches, other.batches, rtol=0.1, atol=1) and np.allclose(*bits, rtol=0.35)
        return bool(same_team and close)


def fill(total: int, wanted: FloatArray, least: FloatArray, most: FloatArray) -> FloatArray:
    """Amounts in proportion to `wanted` that sum to `total`, as far as the limits allow; on the last axis.

    >>> fill(100, np.array([0.5, 0.3, 0.2]), np.zeros(3), np.array([20.0, 99.0, 99.0])).round(3)
    array([20., 48., 32.])
    """
    low, high = (
        np.zeros_like(wanted[..., :1]),
        np.full_like(wanted[..., :1], 40.0),
    )  # logarithms of the factor
    for _ in range(HALVINGS):
        middle = (low + high) / 2
        short = np.clip(wanted * np.exp(middle), least, most).sum(axis=-1, keepdims=True) < total
        low, high = np.where(short, middle, low), np.where(short, high, middle)
    return np.asarray(np.clip(wanted * np.exp(high), least, most))


def by_due(holdings: Holdings, total: int, min_batch: int) -> IntArray:
    """The batches for workers of unknown speed."""
    ones = np.ones(holdings.held.shape[0])
    wanted = fill(
        total, rough_variance(holdings, ones[None])[1][0], min_batch * ones, total * min_batch * ones
    )
    return whole_batches(wanted, ones, min_batch)


def choose_shard_loads(
    holdings: Holdings, machines: Machines, options: Options, deadline: float
) -> ShardLoads:
    """`deadline` is the present one, for which a round lasts whenever somebody is late.

    Arrays are (choice, worker), where a choice is the update's bits and a length for the round.
    """
    stalling = machines.stalling
    m = machines._replace(call=machines.call / stalling, per_sample=machines.per_sample / stalling)
    total, least, count = options.total, options.min_batch, len(m.call)
    phis = np.array([options.phi(bits) for bits in options.up_bits])
    slowness = (m.per_sample + m.call * count / total) / m.on_time
    ideal = np.maximum(total * rough_variance(holdings, slowness[None])[1][0] / np.sqrt(m.on_time), least)

    quickest = (
        m.call + m.latency + m.per_sample * least + m.up * options.up_bits[0] + m.down * options.down_bits[0]
    )
    at_ease = (
        m.call
        + m.latency
        + m.per_sample * ideal
        + m.up * options.up_bits[-1]
        + m.down * options.down_bits[-1]
    )
    covering = 1 / holdings.held.multiply(1 / quickest[:, None]).max(axis=0).min()
    lengths = 1.001 * np.geomspace(covering if options.sideline else quickest.max(), at_ease.max(), LENGTHS)
    down_bits, lengths = (each.reshape(-1, 1) for each in np.meshgrid(options.down_bits, lengths))
    fixed = m.call + m.latency + m.down * down_bits

    # Each worker spends its time on the bits and samples that leave the least noise.
    noise, place = np.full(fixed.shape, np.inf), np.zeros(fixed.shape, dtype=np.int64)
    for i, bits in enumerate(options.up_bits):
        most = (lengths - fixed - m.up * bits) / m.per_sample
        candidate = np.where(most >= least, (1 + phis[i]) / np.clip(most, least, ideal), np.inf)
        noise, place = np.minimum(noise, candidate), np.where(candidate <= noise, i, place)
    able, phi = np.isfinite(noise), phis[place]
    fixed = fixed + m.up * options.up_bits[place]
    shares = rough_variance(holdings, np.where(able, slowness * noise * ideal, np.inf))[1]
    most = np.maximum((lengths - fixed) / m.per_sample, least)
    batches = fill(total, shares * np.sqrt((1 + phi) / m.on_time), least * able, most * able)

    costs = np.where(able, (1 + phi) / np.maximum(batches, least) / m.on_time, np.inf)
    variance = rough_variance(holdings, costs)[0]
    possible = (batches.sum(axis=1) > total - 0.5) & (able.all(axis=1) | options.sideline)
    variance = np.where(possible, variance, np.inf)
    device = m.call + m.per_sample * batches
    seconds = np.where(able, fixed + m.per_sample * batches, 0).max(axis=1)
    stalls = np.where(able, (stalling - 1) * device, 0).max(axis=1)
    all_on_time = np.where(able, m.on_time, 1).prod(axis=1)
    length = all_on_time * (seconds + stalls) + (1 - all_on_time) * np.maximum(seconds, deadline)
    drifts = np.tile([drift(bits) for bits in options.down_bits], LENGTHS)
    rounds = variance * (1 + DRIFT_COST * drifts)
    prices = (length + options.step_seconds + 1e-9) * rounds / rounds.min()
    prices *= np.where(variance > options.max_variance * variance.min(), LAST_RESORT**2, 1)
    prices *= np.where(seconds > MAX_UTILISATION * options.deadline, LAST_RESORT, 1)

    # Among choices that are about as cheap, take the least noisy.
    good = prices <= prices.min() + max(MIN_GAIN * prices.min(), MIN_GAIN_SECONDS)
    best = int(np.where(good, rounds, np.inf).argmin())
    team, whole = able[best], np.zeros(count, dtype=np.int64)
    whole[team] = whole_batches(batches[best, team], m.per_sample[team], least)
    return ShardLoads(whole, options.up_bits[place[best]], float(down_bits[best, 0]))
