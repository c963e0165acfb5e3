"""Reading ahead, and reading past bad files."""

import threading

import numpy as np
import pytest
from local import Local
from toys import Regression

from gradcode.common.errors import InputError
from gradcode.planner.code import intervals
from gradcode.tasks.data import Augmented
from gradcode.training.config import Config
from gradcode.training.loader import Loader
from gradcode.training.sampling import Sampler
from gradcode.training.work import Work


class Noisy(Augmented):
    def __init__(self, task):
        self.task, self.reads = task, threading.Semaphore(0)

    def __len__(self):
        return 101

    def draw(self, index, rng):
        self.reads.release() if rng else None
        return self.task.x[index] + (rng.normal() if rng else 0), self.task.y[index]


def local_with(threads):
    task = Regression()
    task.loader_threads, dataset = threads, Noisy(task)
    task.dataset = lambda: dataset
    local = Local(task, "train.batch_size=150", workers=1, micro_batch=40)
    dataset.reads = threading.Semaphore(0)  # without those of the trial batches
    return local, dataset


def test_the_next_round_is_read_during_this_one_and_changes_no_result():
    (ahead, dataset), (direct, _) = local_with(3), local_with(0)
    losses = [ahead.round().loss]
    assert all(dataset.reads.acquire(timeout=60) for _ in range(300))  # before round 2 is planned
    losses += [step.loss for step in ahead.run(3)]
    assert all(dataset.reads.acquire(timeout=60) for _ in range(450))
    assert not dataset.reads.acquire(blocking=False)  # nothing was read twice
    assert losses == [step.loss for step in direct.run(4)]


def test_a_small_change_of_plan_keeps_most_of_the_samples():
    sampler = Sampler(Config(), 100_000, min_batch=1)

    def draw(shares):
        row = intervals(np.array(shares), 64)[1]
        return set(sampler.draw(Work(1, tuple(np.flatnonzero(row)), tuple(row[row > 0]), 200, 3, 7, 8, 0)))

    assert len(draw([0.3, 0.4, 0.3]) & draw([0.32, 0.39, 0.29])) > 175


@pytest.mark.parametrize("threads", [0, 2])
def test_an_unreadable_sample_is_replaced_and_reported_once(threads):
    class Holey:
        def __getitem__(self, index):
            if index == 3:
                raise FileNotFoundError("3.jpg is gone")
            return index

    loader = Loader(Holey(), threads)
    assert loader.read(np.array([1, 3, 2, 3]), seed=0) == [1, 2, 1, 2]
    assert loader.take_unreadable() == ["dataset[3]: FileNotFoundError: 3.jpg is gone"]
    with pytest.raises(InputError, match=r"no sample .* 3\.jpg"):
        loader.read(np.array([3, 3]), seed=1)
    assert loader.take_unreadable() == []
