"""Epochs, and the defaults that a task brings."""

import pytest
from torch.utils.data import DataLoader
from toys import Regression

from gradcode.common.errors import InputError
from gradcode.tasks.findings import Findings
from gradcode.tasks.internal import InternalTask
from gradcode.training import completion
from gradcode.training.config import Config
from gradcode.training.config_file import load_config


def completed(*settings, path=None):
    return completion.load_run(load_config(path, ["task.name=toys:Regression", *settings]))[1]


@pytest.mark.parametrize("batch", [1, 7, 101, 500])
def test_an_epoch_has_as_many_rounds_as_a_loader_has_batches(batch):
    batches = len(DataLoader(Regression().dataset(), batch))
    config = completed("train.epochs=3", f"train.batch_size={batch}", "train.eval_every=Epoch")
    assert (config.train.rounds, config.train.eval_every) == (3 * batches, batches)
    assert completion.load_run(Config.model_validate_json(config.to_json()))[1] == config
    assert "epoch" not in config.for_workers()


@pytest.mark.parametrize(
    ("settings", "rounds"),
    [
        (["train.epochs=0.1", "train.batch_size=4"], 3),
        (["train.epochs=7", "train.batch_size=full"], 7),
        (["train.epochs=2", "train.batch_size=10", "train.local_steps=4"], 6),
    ],
)
def test_parts_of_epochs_full_batches_and_local_steps(settings, rounds):
    assert completed(*settings).train.rounds == rounds


def test_either_length_on_the_command_line_replaces_the_files(tmp_path):
    (tmp_path / "rounds.toml").write_text("[train]\nrounds = 9")
    (tmp_path / "epochs.toml").write_text("[train]\nepochs = 9")
    assert completed("train.epochs=2", path=tmp_path / "rounds.toml").train.rounds == 2
    assert completed("train.epochs=off", path=tmp_path / "rounds.toml").train.rounds == 9
    assert completed("train.rounds=5", path=tmp_path / "epochs.toml").train.rounds == 5


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (["train.epochs=2", "train.rounds=5"], "both say how long"),
        (["train.patience=2"], "Set train.keep_best"),
        (["train.keep_best=accuracy"], 'must be "max:" or "min:"'),
    ],
)
def test_contradictions_are_named(settings, message):
    with pytest.raises(InputError, match=message):
        completed(*settings)


def test_a_tasks_defaults_yield_to_the_users_keys(monkeypatch):
    class Opinionated(Regression, InternalTask):
        findings = Findings()

        def default_settings(self, given):
            return {"train.epochs": 2, "train.batch_size": 10, "task.hidden": 3}

    monkeypatch.setattr(completion, "load_task", lambda *_: Opinionated())
    assert (completed().train.rounds, completed().task.options) == (22, {"hidden": 3})
    assert completed("train.batch_size=51").train.rounds == 4
    assert completed("train.rounds=5").train.rounds == 5
