"""`gc-master simulate` as users run it, and the sweep behind it."""

import json
import math
import signal

import pytest
import toys
from cluster import TESTS, until
from typer.testing import CliRunner

from gradcode.cli.master import app
from gradcode.common.errors import InputError
from gradcode.simulator.job import run_job
from gradcode.simulator.stragglers import PaperModel
from gradcode.simulator.sweep import Sweep, arm
from gradcode.training.config_file import load_config

TOY = ("--set", "task.name=toys:Regression", "--set", "train.lr=0.002")


class Inline:
    """A pool that needs no processes, and counts."""

    def __init__(self):
        self.jobs = []

    def run(self, jobs):
        self.jobs += jobs
        for job in jobs:
            run_job(job)


def sweep(out, *settings, seeds=2, tune=False):
    config = load_config(
        None, ["task.name=toys:Regression", "train.rounds=30", "cluster.deadline=1.5", *settings]
    )
    pool, arms = Inline(), {"ignore": arm(config, "ignore", tune=tune)}
    return Sweep(config, arms, PaperModel(4), seeds, out).run(pool).schemes["ignore"], len(pool.jobs)


@pytest.mark.slow
def test_an_interrupted_sweep_leaves_no_process_and_goes_on(cluster):
    command = ("simulate", "--schemes", "ideal, SGC", "--workers", "4", "--tau", "1.5", "--seeds", "6")
    command += (*TOY, "--set", "train.rounds=120", "--out", "out")
    runs = cluster.folder / "out/runs"
    for stop, code in ((signal.SIGKILL, -9), (signal.SIGINT, 1)):
        before, first = set(runs.glob("*.json")), cluster.run("gc-master", *command, "--jobs", "1")
        until(lambda before=before: set(runs.glob("*.json")) - before, "a finished run")
        first.signal(stop)
        assert first.wait() == code
        assert "Traceback" not in first.log and "leaked" not in first.log
    kept = {path: path.stat().st_mtime_ns for path in runs.glob("*.json")}
    assert 0 < len(kept) < 12

    second = cluster.run("gc-master", *command)
    assert second.wait() == 0
    assert f"{len(kept)} of 12 runs are done already" in second.log
    assert kept == {path: path.stat().st_mtime_ns for path in kept}
    schemes = json.loads((cluster.folder / "out/results.json").read_text())["schemes"]
    assert list(schemes) == ["ideal", "sgc"]
    assert all(len(set(each["final_loss"])) == 6 and max(each["final_loss"]) < 1 for each in schemes.values())
    assert schemes["ideal"]["bits_sent"] == 120 * 4 * 8 * (24 + 4 * 49)
    assert cluster.run("gc-master", "report", "out").wait() == 0


def test_a_live_runs_folder_is_enough_to_replay_it(cluster):
    run = cluster.run(
        "gc-master", "simulate", "--replay", TESTS / "server/format-1", "--seeds", "1", "--out", "out"
    )
    assert run.wait() == 0
    results = json.loads((cluster.folder / "out/results.json").read_text())
    live = json.loads((TESTS / "server/format-1/summary.json").read_text())
    assert results["parameters"] == live["parameters"]
    assert results["schemes"]["adaptive"]["seconds"] == pytest.approx([live["seconds"]])


def test_only_what_is_new_or_damaged_runs_again(tmp_path):
    first, count = sweep(tmp_path)
    assert count == 2
    assert sweep(tmp_path) == (first, 0)
    more, count = sweep(tmp_path, seeds=3)
    assert (more.final_loss[:2], count) == (first.final_loss, 1)
    next((tmp_path / "runs").glob("*.json")).write_text("{")
    assert sweep(tmp_path, seeds=3) == (more, 1)
    other, count = sweep(tmp_path, "coding.bits=2")
    assert count == 2 and other.final_loss != first.final_loss


class Picky(toys.Regression):
    """Raises once it has diverged, as torch.distributions does, and while it is short of memory."""

    short = False

    def loss(self, model, batch):
        loss = super().loss(model, batch)
        if not loss < 1e6 or (Picky.short and loss.requires_grad):
            raise ValueError("no good")
        return loss


def test_a_tasks_exception_fails_one_run_and_is_not_remembered(tmp_path, monkeypatch):
    monkeypatch.setattr(toys, "Picky", Picky, raising=False)
    assert all(
        "no good" in error for error in sweep(tmp_path, "task.name=toys:Picky", "train.lr=20")[0].errors
    )
    for Picky.short in (True, False):
        result, count = sweep(tmp_path, "task.name=toys:Picky", "train.lr=0.002")
        assert count == 2 and all(result.errors) == Picky.short


def test_an_edit_to_the_task_makes_its_runs_stale(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    source = tmp_path / "edited.py"
    source.write_text("from toys import Regression\nclass Mine(Regression): pass\n")
    assert [sweep(tmp_path / "out", "task.name=edited:Mine")[1] for _ in range(2)] == [2, 0]
    source.write_text(source.read_text() + "# changed\n")
    assert sweep(tmp_path / "out", "task.name=edited:Mine")[1] == 2


@pytest.mark.parametrize("rate", [0.002, 20])
def test_tuning_ends_with_two_worse_rates_on_each_side(tmp_path, rate):
    result, _ = sweep(tmp_path, f"train.lr={rate}", tune=True)
    rates, losses = zip(*[(r, math.inf if loss is None else loss) for r, loss in result.grid], strict=True)
    best = losses.index(min(losses))
    assert result.lr == rate != result.tuned.lr == rates[best]
    assert rates[best - 2 : best + 3] == tuple(rates[best] * 2.0**n for n in range(-2, 3))
    assert result.tuned.final_loss == sweep(tmp_path / "alone", f"train.lr={rates[best]}")[0].final_loss


@pytest.mark.parametrize("name", ["results.json", "rounds.jsonl"])
def test_a_folder_of_something_else_is_left_alone(tmp_path, name):
    (tmp_path / name).write_text("mine")
    with pytest.raises(InputError, match="Choose another --out"):
        sweep(tmp_path)
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [(name, "mine")]


@pytest.mark.parametrize(
    ("flags", "complaint"),
    [
        ("--schemes optimal,sgd", 'unknown scheme "sgd". Did you mean "sgc"'),
        ("--schemes ,", "unknown scheme"),
        ("--tau 1", "above 1"),
        ("--tau nan", "above 1"),
        ("--psi 2,1", "--psi must be MIN,MAX"),
        ("--psi 2", "--psi must be MIN,MAX"),
        ("--delay 1", "not SHIFT,MEAN"),
        ("--delay 1,1 --tau 2", "The deadline is cluster.deadline"),
        ("--delay 1,1 --delay 1,2 --workers 1", "--delay describes 2"),
        ("--replay nowhere", "nowhere: cannot be read"),
        ("--replay nowhere --workers 3", "--workers does not apply"),
        ("--set coding.scheme=ideal", "coding.scheme must be one of"),
    ],
)
def test_bad_flags_are_named_and_leave_no_folder(tmp_path, monkeypatch, flags, complaint):
    monkeypatch.setattr("gradcode.cli.simulate.start_logging", lambda: None)
    error = CliRunner().invoke(app, ["simulate", "--out", str(tmp_path / "out"), *flags.split()]).exception
    assert isinstance(error, InputError) and complaint in str(error)
    assert not (tmp_path / "out").exists()


@pytest.mark.slow
def test_the_papers_experiments_run_at_a_tiny_size(cluster, data):
    flags = ("--only", "ablation-sorted", "--seeds", "1", "--set", "train.rounds=10", "--out", "out")
    run = cluster.run(
        "python", TESTS.parent / "bench/paper.py", "--data", data("fashion-mnist").parent, *flags
    )
    assert run.wait() == 0
    results = json.loads((cluster.folder / "out/ablation-sorted/results.json").read_text())["schemes"]
    table = (cluster.folder / "out/tables.md").read_text(encoding="utf-8")
    assert len(results) == 5
    assert all(f"| {name} | 0.05 | {each['final_loss'][0]:.3f} |" in table for name, each in results.items())


@pytest.mark.parametrize(
    "path", sorted((TESTS.parent / "examples/paper").iterdir()), ids=lambda path: path.stem
)
def test_the_papers_configs_are_valid_and_the_large_ones_say_they_were_not_run(path):
    assert load_config(path).coding.downlink_bits == 32
    assert path.read_text().startswith("# NOT RUN") == path.stem.startswith("full-")
