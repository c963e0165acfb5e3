"""Real masters and workers on data that stays at its sites."""

import itertools
import json
import re
import shutil
import signal

import pytest
import torch
from cluster import FOR_EVER, free_address, until
from local import EXACT
from PIL import Image
from relay import Relay
from safetensors.torch import load_file
from sites import Points, by_label, read_shards, write_shard

pytestmark = pytest.mark.slow
SIZES = 40, 25, 9, 6


def start_master(cluster, *settings, task="sites:Points", **more):
    return cluster.master("cluster.data=local", *settings, task=task, env={"IS_MASTER": 1}, **more)


def start_site(cluster, address, name, *roots, task="sites:Points", env=None):
    flags = [word for root in roots for word in ("--data-root", root)]
    return cluster.worker(address, name, *flags, task=task, env=env)


def status_of(cluster, master):
    process = cluster.run("gc-master", "status", "--master", master.address, "--json")
    assert process.wait() == 0
    return json.loads(process.log)


def value_of(master, name):
    return [sample.value for sample in master.metrics() if sample.name == name]


def test_sites_train_the_pooled_model_and_score_it_themselves(cluster, tmp_path):
    shards, address = by_label(tmp_path, SIZES), free_address()
    copy = shutil.copytree(shards[1], tmp_path / "a copy")
    settings = *EXACT, "cluster.min_workers=2", "train.epochs=12", "train.eval_every=4", "cluster.deadline=60"
    master = start_master(cluster, *settings, "train.keep_best=min:loss", listen=address)
    sites = [
        start_site(cluster, address, "a", *shards[:2]),
        start_site(cluster, address, "b", copy, *shards[2:]),
    ]
    assert [process.wait() for process in (master, *sites)] == [0, 0, 0]

    task = Points("")
    torch.manual_seed(0)
    model = task.model()
    optimizer = torch.optim.SGD(model.parameters(), 0.05, momentum=0.9)
    for _ in range(12):
        optimizer.zero_grad()
        task.loss(model, read_shards(*shards)).backward()
        optimizer.step()
    torch.testing.assert_close(
        load_file(master.run_dir / "model.safetensors"), model.state_dict(), atol=1e-6, rtol=0
    )

    summary = master.summary()
    assert [shard["samples"] for shard in summary["shards"].values()] == list(SIZES)
    for (name, shard), root in zip(summary["shards"].items(), shards, strict=True):
        assert shard["achieved"] == pytest.approx(shard["due"]) == shard["samples"] / sum(SIZES)
        assert summary["shard_metrics"][name]["loss"] == pytest.approx(
            Points(root).evaluate(model)["loss"], abs=1e-5
        )
    assert summary["metrics"]["loss"] == pytest.approx(
        task.loss(model, read_shards(*shards)).item(), abs=1e-5
    )
    evaluations = (master.run_dir / "evaluations.jsonl").read_text().splitlines()
    assert [json.loads(line)["round"] for line in evaluations] == [0, 4, 8, 12]
    assert summary["best"]["round"] == 12

    again = start_master(cluster, *settings, "train.keep_best=min:loss")  # with no site left
    assert again.wait() == 0
    assert again.summary()["shard_metrics"] == summary["shard_metrics"]


def test_a_run_waits_for_a_missing_shard_and_reports_one_that_changed(cluster, tmp_path):
    shards, address = by_label(tmp_path, SIZES[:2]), free_address()
    settings = FOR_EVER, "cluster.min_workers=1", f"task.root={write_shard(tmp_path / 'val', [0, 1] * 5)}"
    master = start_master(cluster, *settings, listen=address)
    start_site(cluster, address, "a", shards[0])
    master.next_with("a")
    b = start_site(cluster, address, "b", shards[1])
    name = master.says(r'"b" brings the shard (\w+), of 25 samples\. Rounds 1 to \d+ ran without it')[1]
    master.next_with("a", "b")
    assert value_of(master, "gradcode_shards_missing") == [0]

    b.kill()
    master.says(
        rf'no holder of the shard {name} \(38.5% of the data, last held by "b"\) is here. The run waits'
    )
    stopped_at = len(master.rounds())
    status = status_of(cluster, master)
    assert status["state"] == "paused"
    assert [(shard["holders"], shard["missing"]) for shard in status["shards"]] == [
        (["a"], False),
        (["b"], True),
    ]
    assert value_of(master, "gradcode_shards_missing") == [1]
    master.signal(signal.SIGTERM)
    assert master.wait() == 1
    assert len(master.rounds()) == stopped_at

    write_shard(shards[1], [1] * 30)
    master = start_master(cluster, *settings, "cluster.missing_shard=continue", listen=address)
    master.says(f"no holder of the shard {name} .* goes on without its data")
    assert master.next_with("a")["shards"][name] == 0
    start_site(cluster, address, "b", shards[1])
    new = master.says(
        rf'the shard {name} of worker "b" has changed, and is now (\w+): it had 25 samples and has 30'
    )[1]
    master.next_with("a", "b")
    assert cluster.run("gc-master", "stop", "--master", address).wait() == 0
    summary = master.summary()
    changed = summary["shards"][new]
    assert (len(summary["shards"]), changed["earlier_names"], changed["due"]) == (2, [name], 30 / 70)
    assert changed["missing_rounds"] > 0
    assert (list(summary["metrics"]), summary["shard_metrics"]) == (["loss"], {})


def test_once_begun_a_run_needs_its_shards_and_not_its_first_workers(cluster, tmp_path):
    shards, address = by_label(tmp_path, SIZES[:2]), free_address()
    master = start_master(cluster, FOR_EVER, "cluster.min_workers=2", listen=address, task="sites:Streamed")
    start_site(cluster, address, "a", *shards, task="sites:Streamed")
    b = start_site(cluster, address, "b", shards[1], task="sites:Streamed")
    master.next_with("a", "b")
    b.kill()
    assert list(master.next_with("a")["shards"].values()) == pytest.approx([40 / 65, 25 / 65], abs=1e-5)
    assert "no holder" not in master.log


def test_no_fault_carries_a_sample_or_a_file_name_to_the_master(cluster, tmp_path):
    shards = [write_shard(tmp_path / f"patient-4711-{label}", [label] * 30) for label in range(3)]
    master = start_master(cluster, FOR_EVER, "train.eval_every=20", task="sites:Leaky")
    with Relay(master.address, record=True) as relay:

        def site(name, root, leaks):
            return start_site(cluster, relay.address, name, root, task="sites:Leaky", env={"LEAK": leaks})

        in_survey, sound = site("early", shards[2], "dataset"), site("sound", shards[0], "")
        leaky = site("leaky", shards[1], "sample loss evaluate")
        assert in_survey.wait() == 2
        master.next_round()
        at_joining = site("late", shards[2], "dataset")
        assert at_joining.wait() == 2
        master.says('"leaky" left out a sample: its own log says more')
        master.says(r'"leaky" failed in round \d+: ValueError: its own log says more')
        master.says('could not evaluate on worker "leaky": KeyError: its own log says more')
        master.says("refused: ValueError: its own log says more", times=2)
        assert cluster.run("gc-master", "stop", "--master", master.address).wait() == 0
        assert (master.wait(), sound.wait(), leaky.wait()) == (0, 0, 0)
        sent = bytes(relay.sent_up)
    assert all("patient-4711.png" in process.log for process in (in_survey, at_joining, leaky))
    descriptions = re.findall(rb'"samples":0,"probes":(\{.*?\}).*?"probe":(\w+|\{)', sent)
    assert set(descriptions) == {(b"{}", b"null")}
    assert b"patient" not in sent
    assert "patient" not in master.log
    assert until(lambda: len(master.summary()["shard_metrics"]) == 1)


def test_a_worker_without_a_shard_is_told_so(cluster):
    master = start_master(cluster)
    worker = start_site(cluster, master.address, "a")
    assert worker.wait() == 2
    assert "has no shard. Add --data-root" in worker.log
    master.says('"a" refused: .*has no shard')
    assert master.status()["state"] == "waiting"
    master.signal(signal.SIGTERM)
    master.wait()
    assert not master.run_dir.exists()


def test_of_two_first_sites_with_one_name_one_is_refused_and_its_shard_is_missed(cluster, tmp_path):
    shards, address = by_label(tmp_path, SIZES[:2]), free_address()
    master = start_master(cluster, FOR_EVER, "cluster.min_workers=2", listen=address)
    for root in shards:
        start_site(cluster, address, "twin", root)
    master.says("another worker of that name is running")
    assert until(lambda: value_of(master, "gradcode_shards_missing") == [1])


def test_a_resume_refuses_what_the_sites_have_not_agreed_to(cluster, tmp_path):
    for part, names in {"site/train": ["cat", "dog"], "master/val": ["cat", "dog"]}.items():
        for shade, (name, number) in enumerate(itertools.product(names, range(2))):
            (tmp_path / part / name).mkdir(parents=True, exist_ok=True)
            Image.new("RGB", (8, 8), (50 * shade, 0, 0)).save(tmp_path / part / name / f"{number}.png")
    settings, address = (
        ("task.root=master", "task.model=mlp", "task.hidden=[4]", "train.rounds=2"),
        free_address(),
    )
    master = start_master(cluster, *settings, task="classification", listen=address)
    start_site(cluster, address, "a", tmp_path / "site", task=None)
    assert master.wait() == 0
    summary = master.summary()
    for change, message in {
        "task.root=mistyped": "began with validation data on the master",
        'task.classes=["dog","cat"]': "task.classes has changed",
        "cluster.data=shared": 'it began with cluster.data = "local"',
    }.items():
        again = start_master(cluster, *settings, change, task="classification")
        assert (again.wait(), again.summary()) == (2, summary)
        assert message in again.log
