"""Fleets on local data: the weight that each shard gets, and what the simulator refuses."""

import json

import numpy as np
import pytest
import torch
from sites import Points, by_label, read_shards, write_shard
from torch import nn
from typer.testing import CliRunner

from gradcode.cli.master import app
from gradcode.common.errors import InputError
from gradcode.report.inputs import read_results
from gradcode.simulator.job import run_job
from gradcode.simulator.pool import Pool

SIZES = 40, 25, 9, 6
TASK = "task.name=sites:Points", "cluster.data=local"


class WiderAtOneSite(Points):
    def model(self):
        return nn.Linear(6, 5 if self.root.name == "shard-1" else 4)


def machine(*roots, more=""):
    return f"[[worker]]\nsamples_per_second = 1000\ncall_time = 0.1\ndata_roots = {json.dumps(roots)}\n{more}"


@pytest.fixture
def simulate(tmp_path, monkeypatch):
    """The command, in a folder with shard-0 to shard-3, and with its runs in this process."""
    by_label(tmp_path, SIZES)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("gradcode.cli.simulate.start_logging", lambda: None)
    monkeypatch.setattr("gradcode.cli.simulate.STOP_SIGNALS", ())
    monkeypatch.setattr(Pool, "run", lambda self, jobs: [run_job(job) for job in jobs])

    def run(fleet, flags, *settings):
        (tmp_path / "fleet.toml").write_text(fleet)
        arguments = ["simulate", "--out", "out", "--seeds", "1", *flags.split()]
        arguments += ["--fleet", "fleet.toml"] * bool(fleet) + [f"--set={each}" for each in TASK + settings]
        printed = CliRunner().invoke(app, arguments, catch_exceptions=False).stdout
        return json.loads((tmp_path / "out/results.json").read_text()), printed

    return run


@pytest.mark.slow
def test_a_sole_holder_that_is_mostly_late_gets_its_due_except_under_a_mean(simulate, tmp_path):
    stalls = "stall_every = 0.14\nstall_mean = 0.25\n"
    fleet = machine("shard-0", more=stalls) + "".join(machine(f"shard-{j}") for j in (1, 2, 3))
    settings = "train.rounds=300", "train.batch_size=16", "cluster.deadline=0.2"
    results, _ = simulate(fleet, "--schemes adaptive,optimal,mean", *settings)
    for scheme in results["schemes"]:
        lines = (tmp_path / f"out/rounds/{scheme}.jsonl").read_text().splitlines()
        assert np.mean([json.loads(line)["workers"][0]["outcome"] == "late" for line in lines]) > 0.5
    ratios = {
        scheme: np.array(
            [shard["achieved"][scheme][0] / shard["due"] for shard in results["shards"].values()]
        )
        for scheme in results["schemes"]
    }
    assert ratios["adaptive"] == pytest.approx(np.ones(4), abs=0.03)
    assert ratios["optimal"] == pytest.approx(np.ones(4), abs=0.15)
    assert ratios["mean"][0] < 0.55


def test_ideal_is_pooled_training_and_copies_count_once(simulate, tmp_path):
    write_shard(tmp_path / "copy", [1] * 25)
    fleet = (
        machine("shard-0", "shard-1", more="count = 2\n") + machine("copy", "shard-3") + machine("shard-2")
    )
    settings = "train.rounds=5", "train.batch_size=full", "train.lr=0.1", "train.momentum=0"
    results, printed = simulate(fleet, "--schemes ideal", *settings)

    torch.manual_seed(0)
    task, pooled = Points(""), read_shards(*(f"shard-{j}" for j in range(4)))
    optimizer = torch.optim.SGD((model := task.model()).parameters(), 0.1)
    for _ in range(5):
        optimizer.zero_grad()
        task.loss(model, pooled).backward()
        optimizer.step()
    ideal, loss = results["schemes"].pop("ideal"), pytest.approx(task.loss(model, pooled).item(), abs=1e-5)
    assert (ideal["final_loss"], ideal["metrics"], results["schemes"]) == ([loss], [{"loss": loss}], {})

    shards = {shard["root"]: shard for shard in results["shards"].values()}
    assert shards["shard-1"]["holders"] == ["worker-1", "worker-2", "worker-3"]
    own = task.loss(model, read_shards("shard-3")).item()
    assert shards["shard-3"]["metrics"]["ideal"] == [{"loss": pytest.approx(own, abs=1e-5)}]
    assert "shard-0 40 2 50% 50%" in " ".join(printed.split())
    assert list(read_results(tmp_path / "out/results.json").schemes) == ["ideal"]


def test_a_master_with_validation_data_evaluates(simulate):
    results, _ = simulate(machine("shard-0"), "", "train.rounds=20", "task.root=shard-3")
    adaptive, (shard,) = results["schemes"]["adaptive"], results["shards"].values()
    assert adaptive["metrics"][0]["loss"] > 1 > adaptive["final_loss"][0]  # it never saw that label
    assert shard["metrics"] == {"adaptive": [{}]}


@pytest.mark.slow
def test_a_changed_shard_is_not_answered_from_stored_runs(simulate, tmp_path):
    arguments = machine("shard-0"), "--schemes all", "train.rounds=2"
    before, _ = simulate(*arguments)
    assert list(before["schemes"]) == ["ideal", "mean", "optimal", "adaptive"]
    write_shard(tmp_path / "shard-0", [2] * 40)
    assert (
        simulate(*arguments)[0]["schemes"]["ideal"]["final_loss"] != before["schemes"]["ideal"]["final_loss"]
    )


@pytest.mark.parametrize(
    ("fleet", "flags", "complaint"),
    [
        ("", "", "only a fleet says who holds"),
        ("", "--delay 1,1", "only a fleet says who holds"),
        (machine("shard-0") + machine(), "", "number 2 holds no shard"),
        (machine("shard-0"), "--schemes sgc", '"sgc" needs every worker to hold all'),
        (machine("shard-0") + machine("lost"), "", 'worker "worker-2": lost does not exist'),
        (machine(".", "shard-0"), "", "would count twice"),
        (machine("shard-0").replace('["shard-0"]', '"shard-0"'), "", "data_roots must be a list of folders"),
        (machine(""), "", "data_roots must be a list of folders"),
    ],
)
def test_what_cannot_be_simulated_is_named(simulate, tmp_path, fleet, flags, complaint):
    with pytest.raises(InputError, match=complaint):
        simulate(fleet, flags)
    assert not (tmp_path / "out").exists()


def test_shards_are_never_pooled_in_silence(simulate):
    with pytest.raises(InputError, match=r'data_roots, which need cluster\.data = "local"'):
        simulate(machine("shard-0"), "", "cluster.data=shared")


def test_a_site_with_another_model_is_refused_as_in_a_live_run(simulate):
    with pytest.raises(InputError, match='worker "worker-2": its model has'):
        simulate(machine("shard-0") + machine("shard-1"), "", f"task.name={__name__}:WiderAtOneSite")
