"""A worker's shards: their names, streams, and tasks that cannot be trained so."""

import itertools
import os
import shutil
from collections import Counter

import numpy as np
import pytest
import torch
from sites import Points, Sites, by_label, read_shards
from torch import nn
from torch.nn import functional

from gradcode.common.errors import InputError, Unsupported
from gradcode.training import stream
from gradcode.training.config_file import load_config
from gradcode.training.description import first_difference
from gradcode.training.loader import Loader
from gradcode.training.shards import fingerprint, name_roots
from gradcode.training.stream import Stream


@pytest.fixture
def folder(tmp_path):
    for name, content in {"cat/1.png": b"one", "cat/2.png": b"two", "dog/1.png": b""}.items():
        (tmp_path / "shard" / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / "shard" / name).write_bytes(content)
    return tmp_path / "shard"


def test_a_copy_has_the_same_name_whatever_a_file_manager_adds(folder, tmp_path):
    copy = shutil.copytree(folder, tmp_path / "other")
    (copy / ".DS_Store").write_text("x")
    (copy / "cat" / "Thumbs.db").write_text("x")
    assert fingerprint(copy) == fingerprint(folder)
    [only] = name_roots([folder, copy], "site")
    assert only.place not in {name_roots([copy], "site")[0].place, name_roots([folder], "other")[0].place}


@pytest.mark.parametrize(
    "change",
    [
        lambda folder: (folder / "cat/1.png").write_bytes(b"uno"),
        lambda folder: (folder / "cat/2.png").rename(folder / "dog/2.png"),
        lambda folder: (folder / "dog/1.png").unlink(),
    ],
)
def test_any_change_gives_another_name_even_with_the_cache_and_the_old_times(folder, tmp_path, change):
    before, times = fingerprint(folder, tmp_path / "cache"), (folder / "cat/1.png").stat()
    assert fingerprint(folder, tmp_path / "cache") == before
    while (folder / "cat/1.png").stat().st_ctime_ns == times.st_ctime_ns:  # the clock of files is coarse
        os.utime(folder / "cat/1.png", ns=(times.st_atime_ns, times.st_mtime_ns))
    change(folder)
    os.utime(folder / "cat/1.png", ns=(times.st_atime_ns, times.st_mtime_ns))
    assert fingerprint(folder, tmp_path / "cache") == fingerprint(folder) != before


def test_roots_that_would_weigh_wrongly_are_refused(folder, tmp_path):
    with pytest.raises(InputError, match="would count twice"):
        name_roots([folder, folder / "cat"], "site")
    (tmp_path / "empty").mkdir()
    with pytest.raises(InputError, match="holds no file"):
        name_roots([tmp_path / "empty"], "site")


class Numbers:
    def __init__(self, count):
        self.count = count

    def __iter__(self):
        return iter(range(self.count)) if self.count else itertools.count()


@pytest.mark.parametrize("count", [7, 2500])
def test_a_stream_gives_every_sample_equally_often_in_a_shuffled_order(count):
    samples = Stream(Numbers(count))
    assert (len(samples), samples[3], samples[3]) == (count, 3, 3)
    samples.start(shuffle=True)
    read = [samples[0] for _ in range(20 * count)]
    assert set(read) == set(range(count))
    assert set(Counter(read).values()) <= {19, 20, 21}
    assert sum(b == a + 1 for a, b in itertools.pairwise(read)) < len(read) / 2


def test_a_stream_that_never_ends_or_cannot_restart_is_refused(monkeypatch):
    with pytest.raises(InputError, match="must restart"):
        Stream(iter(range(5)))
    monkeypatch.setattr(stream, "COUNTING_SECONDS", 0.0)
    with pytest.raises(InputError, match="give it a __len__"):
        Stream(Numbers(0))


def test_a_stream_that_always_breaks_at_one_place_ends_the_run():
    class Breaks:
        def __len__(self):
            return 100

        def __iter__(self):
            yield from range(50)
            raise OSError("a bad record")

    samples = Stream(Breaks())
    samples.start(shuffle=False)
    for _ in range(2):
        assert [samples[0] for _ in range(50)] == list(range(50))
        with pytest.raises(InputError, match="failed as it was read"):
            samples[0]
    with pytest.raises(Unsupported, match="after 50 of its 100 samples each time"):
        samples[0]


def test_a_batch_with_one_readable_sample_is_not_sent():
    class Files:
        def __getitem__(self, index):
            if index == 0:
                raise OSError("damaged")
            return index

    assert Loader(Files(), 0, fewest=2).read(np.array([0, 1, 2]), seed=0) == [1, 2, 1]
    with pytest.raises(InputError, match="too few samples"):
        Loader(Files(), 0, fewest=2).read(np.array([0, 1, 1]), seed=0)


class ByIndex(Points):
    def dataset(self):
        self.data = read_shards(self.root)
        return range(len(self.data[1]))

    def collate(self, samples):
        return self.data[0][samples], self.data[1][samples]


class FromFirstBatch(Points):
    def model(self):
        model = super().model()
        model.register_buffer("centre", None)
        return model

    def loss(self, model, batch):
        if model.centre is None:
            model.centre = batch[0].mean(0)
        return functional.cross_entropy(model(batch[0] - model.centre), batch[1])


class Counting(Points):
    def model(self):
        model = nn.Sequential(nn.BatchNorm1d(6), super().model())
        model.register_buffer("seen", torch.zeros(()))
        return model

    def loss(self, model, batch):
        model.seen += (batch[1] == 1).sum()
        return super().loss(model, batch)


@pytest.fixture
def tasks(monkeypatch):
    for task in ByIndex, FromFirstBatch, Counting:
        monkeypatch.setattr(f"sites.{task.__name__}", task, raising=False)


def test_shards_are_not_mixed_through_a_collate_that_reads_one_root(tmp_path, tasks):
    shards = by_label(tmp_path, [9, 9])
    with pytest.raises(InputError, match="depends on its root"):
        Sites({"a": shards}, task="sites:ByIndex")
    assert Sites({"a": shards[:1], "b": shards[1:]}, task="sites:ByIndex").round().loss > 0


def test_a_tensor_that_needs_the_first_batch_is_refused_by_name(tmp_path, tasks):
    with pytest.raises(InputError, match='"centre" takes its shape or its values from the first batch'):
        Sites({"a": by_label(tmp_path, [9])}, task="sites:FromFirstBatch")


def test_the_master_merges_buffers_by_the_rules_that_any_site_found(tmp_path, tasks):
    shards = by_label(tmp_path, [30, 9])
    sites = Sites({"a": shards[:1], "b": shards[1:]}, "train.max_lag=2", task="sites:Counting")
    seen = sum(sites.round() and sites.last.plan.assignments["b"].batch for _ in range(3))
    assert sites.trainer.export().seen == seen > 0
    assert [first_difference(each, sites.trainer.description) for each in sites.descriptions] == [None] * 2
    assert [warning.split()[0] for warning in sites.trainer.warnings] == ["BatchNorm", "train.max_lag"]


@pytest.mark.parametrize(
    ("task", "message"), [("digits", "takes no `root`"), ("sites:by_label", "is a script, which builds")]
)
def test_a_task_that_cannot_take_a_shard_is_refused(tmp_path, task, message):
    with pytest.raises(InputError, match=message):
        Sites({"a": by_label(tmp_path, [9])}, task=task)


def test_a_released_worker_never_sees_the_new_keys_of_a_shared_run():
    config = load_config(None, ["cluster.data=shared", "cluster.missing_shard=continue", "survey.samples=3"])
    assert config.for_workers() == '{"cluster":{}}'
