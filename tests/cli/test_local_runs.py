"""`check`, `export`, `evaluate` and `predict` where the data stays at its sites."""

import json
import shutil
from pathlib import Path

import pytest
import torch
from made_up import NAMES, class_folders, coco_root
from torch import nn
from torch.utils.data import IterableDataset

from gradcode.cli.check import check_command
from gradcode.cli.evaluate import evaluate_command
from gradcode.cli.export import export_command
from gradcode.cli.predict import predict_command
from gradcode.common.errors import InputError
from gradcode.rounds import rehearsal
from gradcode.tasks import Task, loading
from gradcode.training.completion import load_run
from gradcode.training.config_file import load_config
from gradcode.training.setup import set_up
from gradcode.training.shards import name_roots
from gradcode.training.survey import survey_site, with_agreement, with_counts
from gradcode.training.weights_file import save_weights

LOCAL = ["cluster.data=local", "train.rounds=3"]


@pytest.fixture(autouse=True)
def in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(rehearsal, "SECONDS", 0)
    for command in ("check", "evaluate", "export", "predict"):  # which would keep later logs from pytest
        monkeypatch.setattr(f"gradcode.cli.{command}.start_logging", lambda: None)


@pytest.fixture
def printed(capsys):
    def run(command, *arguments, **flags):
        capsys.readouterr()
        command(*arguments, **flags, as_json=True)
        return json.loads(capsys.readouterr().out)

    return run


def only(root, *kept):
    for name in set(NAMES.values()) - set(kept):
        shutil.rmtree(root / name)
    return root


def finished_run(name, shard, change=lambda model: None):
    """The folder "run" of a master that had no data. The shard is gone afterwards."""
    config, roots = load_config(None, [*LOCAL, f"task.name={name}"]), name_roots([shard], "a")
    config = with_agreement(config, {"a": survey_site(config, roots)})
    task, config = load_run(with_counts(config, {"a": survey_site(config, roots)}))
    model = set_up(task, config).model
    with torch.no_grad():
        change(model)
    Path("run").mkdir()
    Path("run/config.json").write_text(config.to_json())
    Path("run/task.json").write_text(json.dumps(task.findings.facts))
    save_weights(model, Path("run/model.safetensors"))
    shutil.rmtree(shard)
    return Path("run")


def test_a_classifier_is_used_without_data_and_scored_on_any(printed):
    run = finished_run("classification", class_folders(Path("a")), lambda model: model[-1].bias[2].fill_(50))
    val = only(class_folders(Path("val")), "red")
    export_command(run, Path("out"))
    assert json.loads(Path("out/task.json").read_text())["classes"] == ["blue", "grün", "red"]
    assert printed(predict_command, run, ["val/red/0.png"])[0]["label"] == "red"
    assert printed(evaluate_command, run, [f"task.root={val}"])["accuracy"] == 1
    class_folders(Path("b/train"))
    for overrides, cause in [
        ([], "stayed at its sites"),
        (["task.root=vall"], '"vall" does not exist'),
        (["task.root=b"], "only training data"),
    ]:
        with pytest.raises(InputError, match=f"{cause}.*--set task.root=DIR"):
            evaluate_command(run, overrides)

    (val / "red").rename(val / "redd")
    with pytest.raises(InputError, match='Did you mean "red"'):
        evaluate_command(run, [f"task.root={val}"])
    with pytest.raises(InputError, match='Did you mean "red"'):
        check_command(run / "config.json", [f"task.root={shutil.copytree(val, 'c')}"])


@pytest.mark.slow
def test_a_detector_gives_the_sites_category_ids(printed):
    run, val = finished_run("coco", coco_root(Path("a"))), coco_root(Path("b"))
    [result] = printed(predict_command, run, ["b/val2017/é 0.png"], threshold=0)
    assert result["detections"] and all(NAMES[d["category_id"]] == d["class"] for d in result["detections"])
    assert "AP50" in printed(evaluate_command, run, [f"task.root={val}"])


@pytest.mark.slow
def test_a_language_model_is_used_without_data(printed):
    for name in ("a", "b"):
        Path(name).mkdir()
        Path(name, "rows.csv").write_text("prompt,completion\n" + "one,two\n" * 30)
    run = finished_run("text", Path("a"))
    export_command(run, Path("out"))
    assert printed(predict_command, run, ["one"], max_tokens=2)[0]["prompt"] == "one"
    assert printed(evaluate_command, run, ["task.root=b"])["loss"] == pytest.approx(5.55, abs=0.3)  # ln 256


def test_a_site_checks_a_shard_of_one_class(printed):
    settings = [*LOCAL, "task.name=classification", f"task.root={only(class_folders(Path('a')), 'red')}"]
    report = printed(check_command, None, settings)
    assert (report["classes"], report["problems"]) == (["red"], [])
    assert "single class" in str(report["not_checked"])
    report = printed(
        check_command, None, [*settings, 'task.classes=["blue", "red"]', "task.weights=absent.pt"]
    )
    assert "agree with a plain loop" in report["rehearsal"] and report["batch_loss"] > 0
    assert "class" not in str(report["not_checked"]) and "starting weights" in str(report["not_checked"])
    Path("a/red/0.png").write_bytes(b"garbage")
    with pytest.raises(InputError, match=r"0\.png"):
        check_command(None, settings)


def test_the_files_own_root_is_checked_as_the_masters(printed):
    Path("run.toml").write_text('[task]\nname = "classification"\nroot = "val"\n[cluster]\ndata = "local"\n')
    assert "does not exist" in printed(check_command, Path("run.toml"))["problems"][0]["what"]
    class_folders(Path("val"))
    report = printed(check_command, Path("run.toml"))
    assert report["validation_samples"] == 24 and "--set task.root=SHARD" in report["not_checked"][0]


class Lines(IterableDataset):
    def __init__(self, path):
        self.path = path

    def __iter__(self):
        return (torch.tensor([float(line)]) for line in self.path.read_text().split())


class Streamed(Task):
    def __init__(self, root=None, sized_by_data=False):
        self.root, self.sized_by_data = root, sized_by_data

    def model(self):
        return nn.Linear(1, 2 if self.sized_by_data and self.root else 1)

    def dataset(self):
        return Lines(Path(self.root))

    def loss(self, model, batch):
        return (model(batch) - 1).square().mean()


def test_a_site_checks_a_stream_and_a_model_that_depends_on_its_data(printed, monkeypatch):
    monkeypatch.setattr(loading, "find_task", lambda name: Streamed)
    Path("numbers").write_text(" ".join(str(n / 50) for n in range(50)))
    settings = [*LOCAL, "task.name=own:Streamed", "task.root=numbers"]
    report = printed(check_command, None, settings)
    assert report["samples"] == 50 and "two workers agree" in report["rehearsal"]
    assert "of the stream" in str(report["not_checked"])
    with pytest.raises(InputError, match="the master would refuse this site"):
        check_command(None, [*settings, "task.sized_by_data=true"])
