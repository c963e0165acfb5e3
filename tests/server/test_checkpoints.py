"""Saving and resuming, in one process."""

import json
import resource
import shutil
import signal
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import pytest
import torch
from local import Local
from safetensors.torch import load_file
from toys import Normalised, Odd, Regression

from gradcode.common.errors import InputError
from gradcode.rounds.records import RoundRecord, Summary, Totals
from gradcode.rounds.state import TrainerState, capture
from gradcode.rounds.trainer import Trainer
from gradcode.server.checkpoints import Checkpoints
from gradcode.server.frozen_file import FrozenFile
from gradcode.server.round_log import RoundLog
from gradcode.server.run_folder import RunFolder
from gradcode.training.config_file import load_config

FORMAT_1 = Path(__file__).parent / "format-1"


def save(local, folder, keep=3):
    state = capture(local.trainer, copy=True)
    extra = {"totals": Totals().model_dump(), "config": json.loads(local.config.to_json())}
    FrozenFile(folder).keep(local.trainer.layout.frozen, state.values["frozen"])
    Checkpoints(folder / "checkpoints", keep).write(TrainerState(state.tensors, state.values | extra))


def resume(task, folder, *settings, workers=1):
    local = Local(task, *settings, workers=workers)
    RunFolder(folder).resume(local.trainer)
    local.send(replace(local.trainer.snapshot(), frozen=local.trainer.frozen()))
    return local


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file() and path.name != ".lock"}


class OwnOptimizer(Normalised):
    def optimizer(self, model):
        first, *others = model.parameters()
        return torch.optim.NAdam([{"params": [first], "lr": 0.1}, {"params": others}], lr=0.01)

    def scheduler(self, optimizer):
        schedules = torch.optim.lr_scheduler
        parts = [
            schedules.LambdaLR(optimizer, lambda t: (t + 1) / 4),
            schedules.ExponentialLR(optimizer, 0.8),
        ]
        return schedules.SequentialLR(optimizer, parts, [3])


@pytest.mark.parametrize(
    ("task", "settings"),
    [
        (Regression(), ["train.schedule=cosine", "train.rounds=12", "train.warmup=2"]),
        (Odd(), ["train.optimizer=adamw", "coding.downlink_bits=32"]),
        (OwnOptimizer(), []),
    ],
)
def test_a_resumed_run_is_the_uninterrupted_one_bit_for_bit(tmp_path, task, settings):
    whole = Local(task, *settings, workers=1)
    whole.run(5)
    save(whole, tmp_path)
    resumed = resume(task, tmp_path, *settings)
    assert [step.loss for step in resumed.run(6)] == [step.loss for step in whole.run(6)]
    torch.testing.assert_close(
        *(run.trainer.export().state_dict() for run in (resumed, whole)), atol=0, rtol=0
    )


def test_the_latency_and_noise_estimates_are_resumed(tmp_path):
    before = Local(Regression())
    for number in range(12):
        before.round(late=["w1"] * (number % 2))
    save(before, tmp_path)
    after = resume(Regression(), tmp_path, workers=3)
    assert after.trainer.noise == before.trainer.noise
    resumed, uninterrupted = ([work.p for work in run.plan().assignments.values()] for run in (after, before))
    assert resumed == uninterrupted == pytest.approx([0, 0.5, 0], abs=0.1)


def test_a_new_learning_rate_takes_effect_and_is_logged(tmp_path, caplog):
    before = Local(Regression())
    before.run(2)
    save(before, tmp_path)
    caplog.set_level("INFO")
    assert resume(Regression(), tmp_path, "train.lr=0.002").round().rate == 0.002
    assert "train.lr was null, and is now 0.002" in caplog.text


@pytest.fixture
def folder(tmp_path):
    """With checkpoints of rounds 2 and 3."""
    local = Local(Regression())
    for _ in range(3):
        local.round()
        save(local, tmp_path, keep=2)
    assert sorted(path.name for path in (tmp_path / "checkpoints").iterdir()) == [
        "round-00000002",
        "round-00000003",
    ]
    return tmp_path


@pytest.mark.parametrize(
    ("task", "settings", "message"),
    [
        (Regression(hidden=9), [], r"its model has parameter \"0.weight\" of shape \[8, 4\]"),
        (Regression(samples=100), [], "its data set has 101 samples and today's has 100"),
        (Regression(), ["train.optimizer=adam"], "trained with SGD, and .train. now gives Adam"),
    ],
)
def test_another_model_data_set_or_optimizer_is_refused_and_nothing_changes(folder, task, settings, message):
    before = contents(folder)
    with pytest.raises(InputError, match=message):
        resume(task, folder, *settings)
    assert contents(folder) == before


DAMAGE = {
    "emptied": lambda data: b"",
    "cut short": lambda data: data[:-9],
    "zeroed": lambda data: bytes(len(data)),
    "one digit": lambda data: data.replace(b"8", b"9", 1),
    "other JSON": lambda data: b"[]",
    "gone": None,
}


@pytest.mark.parametrize("name", ["state.json", "tensors.safetensors"])
@pytest.mark.parametrize("damage", DAMAGE)
def test_damage_falls_back_to_the_checkpoint_before(folder, name, damage, caplog):
    path = folder / "checkpoints/round-00000003" / name
    path.write_bytes(DAMAGE[damage](path.read_bytes())) if DAMAGE[damage] else path.unlink()
    assert resume(Regression(), folder).trainer.rounds_done == 2
    assert "round-00000003 is DAMAGED" in caplog.text


def test_with_no_intact_checkpoint_the_run_does_not_start_over(folder):
    for path in folder.glob("checkpoints/*/state.json"):
        path.write_text("{")
    with pytest.raises(InputError, match="every checkpoint"):
        resume(Regression(), folder)


def test_a_model_without_checkpoints_is_not_overwritten(tmp_path):
    (tmp_path / "model.safetensors").touch()
    with pytest.raises(InputError, match="a model but no checkpoint"):
        resume(Regression(), tmp_path)


def test_someone_elses_files_are_not_overwritten(tmp_path):
    (tmp_path / "config.json").write_text("{}")
    with pytest.raises(InputError, match="no run folder"):
        resume(Regression(), tmp_path)


def test_a_finished_result_is_replaced_only_by_a_later_one(tmp_path):
    def result(rounds, error=None):
        return Summary(rounds=rounds, parameters=1, metrics={}, error=error)

    folder = RunFolder(tmp_path)
    folder.save_summary(result(60), "")
    suffixes = [folder.suffix_for(summary) for summary in (result(90), result(40), result(90, "gave up"))]
    assert suffixes == ["", "-round-40", "-round-90"]


def test_a_later_format_is_not_taken_for_damage(folder):
    path = folder / "checkpoints/round-00000003/state.json"
    path.write_text(path.read_text().replace('"format": 2', '"format": 3'))
    with pytest.raises(InputError, match=r"has format 3.*Upgrade"):
        resume(Regression(), folder)


@contextmanager
def full_disk(size):
    """The kernel then refuses to let any file of this process grow past `size`."""
    before, handler = resource.getrlimit(resource.RLIMIT_FSIZE), signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
        signal.signal(signal.SIGXFSZ, handler)


def test_a_failed_write_removes_nothing_and_a_killed_one_is_cleared_away(folder):
    before, local = contents(folder), Local(Regression())
    local.run(4)
    with pytest.raises(OSError, match="too large"), full_disk(500):
        save(local, folder, keep=1)
    assert contents(folder) == before
    shutil.copytree(folder / "checkpoints/round-00000003", folder / "checkpoints/.partial")
    save(local, folder, keep=1)
    assert [path.name for path in (folder / "checkpoints").iterdir()] == ["round-00000004"]


def test_a_run_resumes_on_a_full_disk_unless_new_settings_must_be_saved(folder):
    resume(Regression(), folder)
    with full_disk(0):
        assert resume(Regression(), folder).trainer.rounds_done == 3
        with pytest.raises(InputError, match="too large"):
            resume(Regression(), folder, "train.lr=0.5")
    assert load_config(folder / "config.json").train.lr != 0.5


def test_the_round_log_has_each_round_once_after_a_torn_line_and_a_full_disk(tmp_path):
    def append(log, *numbers):
        for n in numbers:
            log.append(RoundRecord(round=n, seconds=1, deadline=1, loss=None, lr=None, workers=[], idle={}))

    path = tmp_path / "rounds.jsonl"
    append(RoundLog(path, 0), 1, 2, 3, 4)
    path.write_bytes(path.read_bytes()[:-5])
    log = RoundLog(path, 2)
    with full_disk(path.stat().st_size + 20):
        append(log, 3, 4)
    append(log, 5)
    assert [json.loads(line)["round"] for line in path.read_text().splitlines()] == [1, 2, 3, 4, 5]


def test_a_run_folder_of_format_1_opens_whole(tmp_path):
    """The folder was written by a real run. It must never be edited or made again."""
    folder = shutil.copytree(FORMAT_1, tmp_path / "run")
    config = load_config(folder / "config.json")
    trainer = Trainer(Normalised(), config)
    totals, _ = RunFolder(folder).resume(trainer)

    summary = json.loads((folder / "summary.json").read_text())
    assert (trainer.rounds_done, totals.rounds, totals.bytes_up) == (8, 8, summary["bytes_up"])
    assert (folder / "rounds.jsonl").read_bytes() == (FORMAT_1 / "rounds.jsonl").read_bytes()
    torch.testing.assert_close(
        trainer.export().state_dict(), load_file(folder / "model.safetensors"), atol=0, rtol=0
    )
    moments = trainer.optimizer.parts[0].state.values()
    assert [(int(state["step"]), bool(state["exp_avg_sq"].any())) for state in moments] == [(8, True)] * 6
    assert {name: len(history) for name, history in trainer.scheduler.timings.items()} == {
        "worker-1": 8,
        "worker-2": 8,
    }
    assert 0 < abs(trainer.downlink.replica - trainer.downlink.parameters).max() < 0.01
    assert trainer.noise.nu > 0
