"""Models from run folders of both formats, and frozen weights that are stored once."""

import json
import shutil
from dataclasses import replace
from functools import partial
from pathlib import Path

import pytest
import torch
from local import Local
from safetensors.torch import load_file
from toys import Based, Normalised, Odd, Regression

from gradcode.common.errors import InputError
from gradcode.rounds.records import Evaluation, Totals
from gradcode.rounds.state import TrainerState, capture
from gradcode.rounds.trainer import Trainer
from gradcode.server.run_folder import RunFolder
from gradcode.server.stored_model import find_model
from gradcode.server.stored_settings import as_begun
from gradcode.training.config_file import load_config

HERE = Path(__file__).parent


class Run:
    """Rounds in one process, with a real run folder."""

    def __init__(self, task, path, *settings):
        self.local, self.folder = Local(task, *settings, workers=1), RunFolder(path)
        self.folder.resume(self.local.trainer)
        self.local.send(replace(self.local.trainer.snapshot(), frozen=self.local.trainer.frozen()))

    def save(self):
        trainer = self.local.trainer
        self.folder.keep_frozen(trainer)
        state = capture(trainer, copy=True)
        extra = {"totals": Totals().model_dump(), "config": json.loads(trainer.config.to_json())}
        self.folder.checkpoints.write(TrainerState(state.tensors, state.values | extra))
        return trainer.export().state_dict()

    def close(self):
        self.folder._lock.close()


def loaded(task, path, **which):
    model = task.model()  # unseeded, so that nothing is right by chance
    find_model(path, **which).load_into(model)
    return model.state_dict()


def assert_equal(one, other):
    torch.testing.assert_close(one, other, atol=0, rtol=0)


class Averaged(Odd):
    def optimizer(self, model):
        optimizer = torch.optim.SGD([p for p in model.parameters() if p.requires_grad], 0.01)
        optimizer.register_step_post_hook(lambda *_: model.frozen.data.mul_(0.5))
        return optimizer


class Swapping(Regression):
    """As a schedule-free optimizer, whose weights for evaluation are not those that train."""

    def optimizer(self, model):
        optimizer, bias = torch.optim.SGD(model.parameters(), 0.01), model[2].bias
        optimizer.train, optimizer.eval = (lambda: bias.data.sub_(1)), (lambda: bias.data.add_(1))
        return optimizer


@pytest.mark.parametrize(
    "task", [Odd(), Normalised(), Averaged(), Swapping()], ids=lambda t: type(t).__name__
)
def test_any_checkpoint_of_a_going_run_gives_its_model(tmp_path, task):
    run, models = Run(task, tmp_path), []
    for _ in range(2):
        run.local.run(2)
        models.append(run.save())
    assert find_model(tmp_path).source == "the checkpoint of round 4"
    assert_equal(loaded(task, tmp_path), models[1])
    assert_equal(loaded(task, tmp_path / "checkpoints/round-00000002"), models[0])
    run.close()
    assert_equal(Run(task, tmp_path).local.trainer.export().state_dict(), models[1])


@pytest.fixture
def based(tmp_path):
    """A run whose base is not what the task's model() gives."""
    run = Run(Based(megabytes=1, own=True), tmp_path)
    run.local.run(2)
    model = run.save()
    run.close()
    return model


def test_a_resume_takes_the_stored_base_where_the_task_now_gives_another(tmp_path, based):
    assert_equal(Run(Based(megabytes=1), tmp_path).local.trainer.export().state_dict(), based)


@pytest.mark.parametrize("damage", ["gone", "one byte", "cut short"])
def test_a_damaged_base_is_refused_by_name_or_mended_from_the_task(tmp_path, based, damage):
    path = tmp_path / "frozen.safetensors"
    data = path.read_bytes()
    path.unlink()
    if damage != "gone":
        path.write_bytes(data[:-1] + bytes([data[-1] ^ 1]) * (damage == "one byte"))
    with pytest.raises(InputError, match=r"frozen\.safetensors is missing or damaged"):
        loaded(Based(megabytes=1), tmp_path)
    folder = RunFolder(tmp_path)
    with pytest.raises(InputError, match=r"frozen\.safetensors is missing or damaged"):
        folder.resume(Trainer(Based(megabytes=1), load_config()))
    trainer = Trainer(Based(megabytes=1, own=True), load_config())
    folder.resume(trainer)
    folder.keep_frozen(trainer)
    assert_equal(loaded(Based(megabytes=1), tmp_path), based)


@pytest.mark.parametrize(
    ("task", "message"),
    [
        (Regression(), 'the run\'s model has "base"'),
        (Based(megabytes=2), '"base" has the shape'),
        (Odd(), "has not"),
    ],
)
def test_another_model_is_refused(tmp_path, based, task, message):
    with pytest.raises(InputError, match=message):
        loaded(task, tmp_path)


def test_what_is_not_there_is_named(tmp_path):
    with pytest.raises(InputError, match="not a run folder"):
        find_model(tmp_path)
    Run(Regression(), tmp_path)
    with pytest.raises(InputError, match="no checkpoint yet"):
        find_model(tmp_path)
    with pytest.raises(InputError, match=r"no best model.*train\.keep_best"):
        find_model(tmp_path, best=True)


def test_a_best_model_after_the_checkpoint_survives_a_kill_and_worse_ones(tmp_path):
    def score(run, loss):
        run.local.round()
        trainer = run.local.trainer
        scores = Evaluation(round=trainer.rounds_done, seconds=0, metrics={"loss": loss})
        run.folder.add_evaluation(scores, lambda: run.folder.partial_model(trainer))
        return trainer.export().state_dict()

    run = Run(Odd(), tmp_path, "train.keep_best=min:loss", "train.patience=2")
    score(run, 3)
    score(run, 4)
    run.save()
    best = score(run, 1)
    run.close()
    run = Run(Odd(), tmp_path, "train.keep_best=min:loss", "train.patience=2")
    assert (run.folder.scores.goal.without_gain, run.folder.scores.best.round) == (1, 3)
    score(run, 2)
    score(run, None)
    assert not run.folder.scores.out_of_patience
    score(run, 2)
    assert run.folder.scores.out_of_patience
    assert_equal(loaded(Odd(), tmp_path, best=True), best)


def scored_run(path, losses):
    """It is killed after these evaluations. Returns the model of the first."""
    run, models = Run(Odd(), path, "train.keep_best=min:loss"), []
    for loss in losses:
        run.local.round()
        trainer = run.local.trainer
        scores = Evaluation(round=trainer.rounds_done, seconds=0, metrics={"loss": loss})
        run.folder.add_evaluation(scores, partial(run.folder.partial_model, trainer))
        models.append(trainer.export().state_dict())
    return run, models[0]


@pytest.mark.parametrize(("goal", "best", "warns"), [("min:los", None, False), ("max:loss", 1, True)])
def test_a_resume_with_another_goal_counts_anew(tmp_path, caplog, goal, best, warns):
    run, _ = scored_run(tmp_path, [1, 4, 3, 2])
    run.save()
    run.close()
    scores = Run(Odd(), tmp_path, f"train.keep_best={goal}", "train.patience=1").folder.scores
    assert (scores.best and scores.best.round, scores.out_of_patience) == (best, False)
    assert ("round 2 scored best so far" in caplog.text) == warns


def test_the_best_model_of_an_attempt_without_a_checkpoint_is_not_lost(tmp_path):
    run, best = scored_run(tmp_path, [1, 2])
    run.close()
    Run(Odd(), tmp_path).close()
    assert_equal(loaded(Odd(), tmp_path, best=True), best)
    assert Run(Odd(), tmp_path, "train.seed=1", "train.keep_best=min:loss").folder.scores.best is None
    assert (tmp_path / "best-earlier.safetensors").exists()


def test_a_resume_keeps_the_revision_that_the_run_began_with(tmp_path):
    def revision(*settings):
        config = load_config(None, ["task.name=text", *settings])
        return as_begun(tmp_path, config).task.options.get("revision")

    (tmp_path / "config.json").write_text(
        '{"task": {"name": "text", "pretrained": "a/b", "revision": "abc"}}'
    )
    assert revision("task.pretrained=a/b") == "abc"
    assert revision("task.pretrained=a/b", "task.revision=v2") == "v2"
    assert revision("task.pretrained=a/c") is None


@pytest.mark.parametrize(("name", "task"), [("format-1", Normalised()), ("format-2", Odd())])
def test_a_stored_checkpoint_gives_the_stored_final_model(name, task):
    assert find_model(HERE / name).source == "the final model (round 8)"
    assert_equal(loaded(task, HERE / name / "checkpoints/round-00000008"), loaded(task, HERE / name))


def test_a_run_folder_of_format_2_opens_whole(tmp_path):
    """The folder was written by a real run. It must never be edited or made again."""
    path = shutil.copytree(HERE / "format-2", tmp_path / "run")
    trainer = Trainer(Odd(), load_config(path / "config.json", ["train.seed=5"]))  # with another base
    folder = RunFolder(path)
    totals, _ = folder.resume(trainer)
    summary = json.loads((path / "summary.json").read_text())
    assert (trainer.rounds_done, totals.bytes_up) == (8, summary["bytes_up"])
    assert_equal(trainer.export().state_dict(), loaded(Odd(), path))
    assert_equal(trainer.export().frozen, load_file(path / "frozen.safetensors")["frozen"])
    assert {int(state["step"]) for state in trainer.optimizer.parts[0].state.values()} == {8}
    assert folder.scores.best == Evaluation(**summary["best"])
    best = Odd().model().eval()
    find_model(path, best=True).load_into(best)
    assert Odd().evaluate(best)["loss"].item() == pytest.approx(summary["best"]["metrics"]["loss"])
