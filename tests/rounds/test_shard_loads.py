"""Batches and bits for workers that hold different shards."""

import math

import numpy as np
import pytest

from gradcode.codec import get
from gradcode.planner.holdings import Holdings
from gradcode.rounds.scheduler.loads import DOWN_BITS, UP_BITS, Machines, Options
from gradcode.rounds.scheduler.shard_loads import choose_shard_loads

SOLE = Holdings.of([[0], [1], [2]], [50, 30, 20])


def choose(holdings, per_sample, *, call=0.0, up=0.0, down=0.0, sideline=True, total=200):
    count, codec = len(per_sample), get("rotated")
    fields = (call, per_sample, 1.0, 1.0, up, down, 0.0, 0.0)
    machines = Machines(*(np.broadcast_to(np.array(field, dtype=float), count) for field in fields))
    limits = 0.0, 2.0, 0.001, math.inf, sideline
    options = Options(total, 2, UP_BITS, DOWN_BITS, [0], 0, lambda bits: codec.variance(bits, 10**5), *limits)
    return choose_shard_loads(holdings, machines, options, deadline=1.0)


def test_where_time_is_no_limit_batches_follow_the_shards_sizes():
    loads = choose(SOLE, [1e-6] * 3, call=0.01)
    assert (loads.batches.tolist(), loads.bits.tolist(), loads.down_bits) == ([100, 60, 40], [3] * 3, 3)


def test_where_all_hold_all_batches_follow_speed():
    loads = choose(Holdings.of([[0, 1]] * 3, [1, 1]), [0.01, 0.02, 0.02])
    assert loads.batches == pytest.approx([100, 50, 50], abs=2)


def test_a_slow_sole_holder_gets_fewer_samples_but_not_more_than_twice_the_noise():
    batches = choose(SOLE, [0.1, 0.001, 0.001]).batches
    assert batches.sum() == 200
    assert batches[0] < 60
    assert (SOLE.due**2 / batches).sum() <= 2.05 / 200


def test_a_slow_link_is_left_out_only_where_a_copy_covers_for_it():
    copied = Holdings.of([[0, 2], [1], [2]], [50, 30, 20])
    assert choose(copied, [0.001] * 3, up=[0, 0, 50]).batches[2] == 0
    for loads in (
        choose(SOLE, [0.001] * 3, up=[0, 0, 50]),
        choose(copied, [0.001] * 3, up=[0, 0, 50], sideline=False),
    ):
        assert loads.batches[2] >= 2
        assert loads.bits[2] < loads.bits[0] == 3


@pytest.mark.parametrize("seed", range(30))
def test_any_fleet_gets_a_whole_batch_that_covers_every_shard(seed):
    rng = np.random.default_rng(seed)
    workers, shards, total = rng.integers(1, 9), rng.integers(1, 9), int(rng.choice([3, 64, 5000]))
    held = rng.random((workers, shards)) < 0.3
    held[rng.integers(workers, size=shards), np.arange(shards)] = True
    held[np.arange(workers), rng.integers(shards, size=workers)] = True
    holdings = Holdings.of([np.flatnonzero(row) for row in held], 10 ** rng.uniform(1, 6, shards))
    per_sample, call, up, down = 10 ** rng.uniform(-6, 0, (4, workers))
    with np.errstate(invalid="raise"):
        batches = choose(holdings, per_sample, call=call, up=up, down=down, total=total).batches
    assert held[batches > 0].any(axis=0).all()
    assert batches[batches > 0].min() >= 2
    assert batches.sum() == max(total, 2 * (batches > 0).sum())
