"""Runs on the virtual clock, against closed forms, plain PyTorch and each other."""

import json
from functools import partial
from itertools import islice

import numpy as np
import pytest
import torch
from local import descend
from torch import nn
from torch.utils.data import TensorDataset
from toys import Regression

from gradcode.common.errors import InputError
from gradcode.common.files import text_lines
from gradcode.planner.schemes import SCHEMES
from gradcode.rounds.records import parse_rounds
from gradcode.simulator.drawn import DrawnRun
from gradcode.simulator.job import Job, run_job
from gradcode.simulator.replay import load_replay
from gradcode.simulator.stragglers import Delays, PaperModel
from gradcode.simulator.sweep import arm
from gradcode.tasks import Task
from gradcode.training.config_file import load_config

UNEQUAL = Delays(((0.05, 0.01), (0.05, 0.03), (0.1, 0.1), (0.05, 0.6)))


def simulate(folder, scheme, stragglers, *settings):
    folder.mkdir(exist_ok=True)
    config = load_config(None, ["task.name=toys:Regression", "train.rounds=60", "train.lr=0.002", *settings])
    chosen = arm(config, scheme)
    result = run_job(
        Job(chosen.config, stragglers, chosen.ideal, 8192, "cpu", folder / "rounds", True, False)
    )
    path = folder / "rounds.jsonl"
    return result, list(parse_rounds(text_lines(path), path))


def test_the_papers_model_misses_as_often_as_its_formula_says():
    model = PaperModel(200, psi=(0.5, 3.0))
    p = np.array(list(model.given_p(7, 1.4).values()))
    rates = -np.log(p) / 0.4
    assert 0.5 <= rates.min() < 0.6 and 2.9 < rates.max() <= 3.0
    times = np.array([list(draw.latencies.values()) for draw in islice(model.draws(7, punctual=False), 4000)])
    assert times.min() >= 1
    assert (times > 1.4).mean(axis=0) == pytest.approx(p, abs=0.035)


def test_all_schemes_meet_the_same_stragglers_and_the_baselines_split_the_bits_equally(tmp_path):
    seen = {}
    for scheme in SCHEMES:
        result, rounds = simulate(tmp_path, scheme, PaperModel(6), "cluster.deadline=1.8")
        seen[scheme] = [[(w.name, w.latency) for w in record.workers] for record in rounds]
        widths = {w.bits for record in rounds for w in record.workers}
        assert widths == {3} or scheme in ("optimal", "adaptive")
        assert result.final_loss < result.curve.loss[0] / 2
        waits = [max(w.latency or 1.8 for w in record.workers) for record in rounds]
        assert result.seconds == pytest.approx(sum(waits))
    assert all(times == seen["ignore"] for times in seen.values())
    _, other_seed = simulate(tmp_path, "ignore", PaperModel(6), "cluster.deadline=1.8", "train.seed=1")
    assert [[(w.name, w.latency) for w in record.workers] for record in other_seed] != seen["ignore"]


def test_ideal_is_gradient_descent_in_one_process(tmp_path):
    result, rounds = simulate(
        tmp_path, "ideal", PaperModel(3), "train.batch_size=full", "coding.partitions=7"
    )
    task = Regression()
    model = descend(task, partial(torch.optim.SGD, lr=0.002, momentum=0.9), 60)
    assert result.final_loss == pytest.approx(task.loss(model, task.dataset()[:]).item(), rel=1e-4)
    assert all(w.on_time for record in rounds for w in record.workers)
    assert result.bits_sent == result.bits_received == 60 * 3 * (32 * 49 + 8 * 24)


def test_a_seeded_loss_curve_stays_as_it_is(tmp_path):
    """A refactor must leave this alone. A change to the method rewrites it, and says so."""
    result, _ = simulate(
        tmp_path,
        "optimal",
        PaperModel(5),
        "cluster.deadline=1.5",
        "coding.codec=qsgd",
        "coding.downlink_bits=32",
    )
    assert result.curve.loss[::5] == pytest.approx([2.6016, 1.3705, 0.777, 0.5752, 0.4961], rel=1e-3)


@pytest.mark.parametrize(
    ("settings", "losses", "seconds"),
    [
        ((), [2.6016, 1.3513, 0.7609, 0.5482, 0.4813], 10.4234),
        (("train.local_steps=3",), [2.6016, 0.5556, 0.2898, 0.1924, 0.1458], 9.4776),
        (
            ("coding.error_feedback=true", "cluster.deadline=0.2"),
            [2.6016, 1.4932, 0.8213, 0.5604, 0.4876],
            11.7949,
        ),
    ],
)
def test_the_default_schemes_seeded_curves_stay_as_they_are(tmp_path, settings, losses, seconds):
    result, _ = simulate(tmp_path, "adaptive", UNEQUAL, *settings)
    assert result.curve.loss[::5] == pytest.approx(losses, rel=1e-3)
    assert result.seconds == pytest.approx(seconds, rel=1e-3)


class Quadratic(Task):
    """½ ‖β − x‖² over eight far-apart points: 1-strongly convex, with its minimum at their mean."""

    points = torch.randn(8, 40, generator=torch.Generator().manual_seed(0)) + 1

    def model(self):
        return nn.ParameterList([torch.zeros(40)])

    def dataset(self):
        return TensorDataset(self.points)

    def loss(self, model, batch):
        return (model[0] - batch[0]).square().sum(dim=1).mean() / 2


def distances(scheme, seed, marks):
    settings = [
        "train.batch_size=full",
        "train.lr=1",
        "train.momentum=0",
        "train.schedule=1/t",
        f"train.seed={seed}",
    ]
    settings += ["coding.codec=qsgd", "coding.bits=5", "coding.eta=1", "coding.downlink_bits=32"]
    settings += ["coding.partitions=4", "cluster.deadline=1.5", f"coding.scheme={scheme}"]
    model = PaperModel(4, psi=(1.0, 4.0))
    config = load_config(None, [*settings, f"train.rounds={marks[-1]}"])
    draws = islice(model.draws(0, punctual=False), seed * marks[-1], None)
    run, found = DrawnRun(Quadratic(), config, draws, model.given_p(0, 1.5)), []
    for record in run.rounds():
        if record.round in marks:
            found.append(float((run.trainer.parameters - Quadratic.points.mean(dim=0)).square().sum()))
    return found, run.loop.plan.utility


@pytest.mark.slow
def test_theorem_2_the_squared_distance_falls_as_one_over_t_and_stays_under_the_bound():
    marks = np.array([40, 80, 160, 320])
    runs = [distances("optimal", seed, marks) for seed in range(12)]
    mean, utility = np.mean([found for found, _ in runs], axis=0), runs[0][1]
    assert np.polyfit(np.log(marks), np.log(mean), 1)[0] == pytest.approx(-1, abs=0.15)
    # The paper's n²C, taken at the minimum, where it is least: so this is the tighter check.
    largest = float((Quadratic.points - Quadratic.points.mean(dim=0)).square().sum(dim=1).max())
    assert (mean <= 4 * largest * (1 + 1 / utility) / marks).all()
    biased = np.mean([distances("ignore", seed, marks)[0] for seed in range(3)], axis=0)
    assert biased[-1] > 5 * mean[-1]


def test_an_estimated_p_comes_close_to_the_true_one(tmp_path):
    known, estimated = (
        simulate(tmp_path, "osgc", PaperModel(4, estimated=kind), "cluster.deadline=1.7", "train.rounds=400")[
            1
        ]
        for kind in (False, True)
    )
    truth, last = ([w.p for w in rounds[-1].workers] for rounds in (known, estimated))
    assert [w.p for w in known[0].workers] == truth != last == pytest.approx(truth, abs=0.08)


@pytest.mark.parametrize("deadline", ["auto", "0.2"])
@pytest.mark.slow
def test_a_replay_takes_as_long_as_the_run_and_misses_as_often(tmp_path, deadline):
    settings = ("train.rounds=300", f"cluster.deadline={deadline}")
    first, rounds = simulate(tmp_path / "a", "adaptive", UNEQUAL, *settings)
    again, replayed = simulate(
        tmp_path / "b", "adaptive", load_replay(tmp_path / "a"), *settings, "train.seed=1"
    )
    assert again.seconds == pytest.approx(first.seconds, rel=0.1)
    missed = [np.mean([not w.on_time for r in each for w in r.workers]) for each in (rounds, replayed)]
    assert missed[0] > 0.1 and missed[1] == pytest.approx(missed[0], abs=0.05)


@pytest.mark.slow
def test_a_replay_under_a_longer_deadline_continues_the_latencies_that_were_cut_off(tmp_path):
    simulate(tmp_path / "a", "mean", UNEQUAL, "train.rounds=400", "cluster.deadline=0.25")
    longer = ("train.rounds=400", "cluster.deadline=1")
    truth, _ = simulate(tmp_path / "b", "mean", UNEQUAL, *longer)
    predicted, _ = simulate(tmp_path / "c", "mean", load_replay(tmp_path / "a"), *longer)
    assert predicted.seconds == pytest.approx(truth.seconds, rel=0.15)


def test_a_worker_that_never_made_the_deadline_is_replayed_from_its_trial_work(tmp_path):
    cluster = Delays(((0.1, 0.02),) * 3 + ((0.6, 0.05),))
    simulate(tmp_path / "a", "adaptive", cluster, "train.rounds=100", "cluster.deadline=0.3")
    longer = ("train.rounds=100", "cluster.deadline=2")
    truth, _ = simulate(tmp_path / "b", "adaptive", cluster, *longer)
    predicted, _ = simulate(tmp_path / "c", "adaptive", load_replay(tmp_path / "a"), *longer)
    assert predicted.seconds == pytest.approx(truth.seconds, rel=0.1)


def test_a_replay_scales_the_time_that_the_load_explains(tmp_path):
    line = json.loads(record(1, 1.0, [("a", 1.0, "on_time")]))
    line["workers"][0] |= {"compute": 0.64, "upload": 0.3}  # for 64 samples and 3 bits
    (tmp_path / "rounds.jsonl").write_text(json.dumps(line) + "\n")
    result, _ = simulate(
        tmp_path / "b", "mean", load_replay(tmp_path), "train.batch_size=32", "coding.bits=1"
    )
    assert result.seconds == pytest.approx(60 * (0.06 + 0.32 + 0.1))


def record(number, seconds, workers, idle=()):
    workers = [
        {
            "name": name,
            "p": 0,
            "bits": 3,
            "share": 0.5,
            "batch": 64,
            "on_time": outcome == "on_time",
            "latency": latency,
            "outcome": outcome,
        }
        for name, latency, outcome in workers
    ]
    fields = {"round": number, "seconds": seconds, "deadline": 2.0, "loss": 1.0, "lr": 0.1}
    return json.dumps(fields | {"workers": workers, "idle": dict(idle)}) + "\n"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_replay_keeps_absences_failures_and_the_masters_own_time(tmp_path, encoding):
    lines = record(1, 1.25, [("é", 1.0, "on_time"), ("b", 0.5, "on_time")])
    lines += record(2, 0.75, [("é", 0.5, "on_time"), ("b", None, "left")])
    lines += record(3, 0.5, [("é", 0.25, "on_time")], {"b": "joining"})
    (tmp_path / "rounds.jsonl").write_text(lines + '{"round": 4, "sec', encoding=encoding, newline="\r\n")
    result, rounds = simulate(
        tmp_path / "b", "mean", load_replay(tmp_path), "train.rounds=6", "cluster.deadline=2"
    )
    assert result.seconds == 2 * (1.25 + 0.75 + 0.5)
    assert [[w.outcome for w in r.workers] for r in rounds[:3]] == [
        ["on_time"] * 2,
        ["error", "on_time"],
        ["on_time"],
    ]


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("", "holds no rounds"),
        ("{}\n", "line 1 is not a round's record"),
        (record(1, 2, [("a", 1, "on_time")]) + "{oops\n\n", "line 2 is not"),
        (record(1, 2, [("a", None, "late")]), "no worker ever answered"),
        (record(1, 2, [("a", -1, "on_time")]), "workers.0.latency"),
        (record(1, float("nan"), [("a", 1, "on_time")]), "seconds"),
    ],
)
def test_a_file_that_cannot_be_replayed_is_refused(tmp_path, text, complaint):
    (tmp_path / "rounds.jsonl").write_text(text)
    with pytest.raises(InputError, match=complaint):
        load_replay(tmp_path)


def test_workers_without_partitions_leave_their_batch_to_the_others(tmp_path):
    _, rounds = simulate(tmp_path, "sgc", PaperModel(10), "coding.partitions=3", "cluster.deadline=2")
    assert all(len(r.workers) <= 6 and sum(w.batch for w in r.workers) == 128 for r in rounds)


def test_a_run_without_a_step_has_failed(tmp_path):
    result, _ = simulate(tmp_path, "mean", UNEQUAL, "cluster.deadline=0.01")
    assert result.final_loss is None and "miss the deadline" in result.error


def test_a_run_that_diverges_is_a_result(tmp_path):
    result, _ = simulate(tmp_path, "mean", UNEQUAL, "train.lr=1000")
    assert result.final_loss is None and result.error
    assert np.isfinite(result.curve.loss).all()
