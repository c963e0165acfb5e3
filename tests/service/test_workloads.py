"""The built-in tasks through the real programs, and the commands around a run."""

import json
import runpy
import shutil

import pytest
from cluster import FOR_EVER, TESTS, free_address, until
from made_up import class_folders, coco_root
from PIL import Image

from gradcode.cli.check import check_command
from gradcode.cli.evaluate import evaluate_command
from gradcode.cli.predict import predict_command
from gradcode.common.errors import InputError
from gradcode.training.config_file import load_config

EXAMPLES = TESTS.parent / "examples"


def through_the_service(cluster, example, root, *settings, flags=()):
    address = free_address()
    config = EXAMPLES / f"{example}.toml"
    master = cluster.master(f"task.root={root}", *settings, task=example, listen=address, flags=[config])
    return master, cluster.worker(address, "a", *flags, task=None)


@pytest.mark.parametrize("name", ["coco-mini", "roboflow-rbc"])
@pytest.mark.slow
def test_a_detector_trains_evaluates_and_predicts_from_the_root_alone(cluster, data, name, capsys):
    settings = ["train.rounds=2", "train.batch_size=2", "task.eval_samples=4"]
    master, worker = through_the_service(cluster, "coco", data(name), *settings)
    assert (master.wait(), worker.wait()) == (0, 0)
    assert all(record["loss"] > 0 for record in master.rounds())
    evaluate_command(master.run_dir, as_json=True)
    assert json.loads(capsys.readouterr().out) == pytest.approx(master.summary()["metrics"], abs=1e-4)

    photos = [cluster.folder / "a/photo.jpg", cluster.folder / "b/photo.png", cluster.folder / "notes.jpg"]
    for photo in photos[:2]:
        photo.parent.mkdir()
        Image.new("L", (90, 70), 128).save(photo)
    photos[2].write_text("no picture")
    with pytest.raises(InputError, match=r"notes\.jpg is not an image"):
        predict_command(master.run_dir, photos, threshold=0, as_json=True)
    results, facts = (
        json.loads(capsys.readouterr().out),
        json.loads((master.run_dir / "task.json").read_text()),
    )
    assert len({result["picture"] for result in results}) == 2
    assert len(Image.open(results[0]["picture"]).getcolors(10_000)) > 1
    found = results[0]["detections"][0]
    assert facts["category_ids"][facts["classes"].index(found["class"])] == found["category_id"]


@pytest.mark.slow
def test_a_file_that_goes_bad_mid_run_is_reported_and_the_run_still_learns(cluster):
    root = class_folders(cluster.folder / "data")
    copy = shutil.copytree(root, cluster.folder / "copy")
    settings = [FOR_EVER, "train.batch_size=8", "train.eval_every=20", "train.schedule=constant"]
    flags = ["--data-root", copy, "--bfloat16", "--micro-batch", "4", "--delay", "0.02,0"]
    master, _ = through_the_service(cluster, "classification", root, *settings, flags=flags)
    master.next_with("a")
    for path in list((copy / "red").iterdir())[:3]:
        path.write_bytes(path.read_bytes()[:50])
    master.says(r'worker "a" left out a sample: .*copy/red/\d\.png cannot be read')

    assert master.says(r"evaluation of round (\d+): accuracy", times=2)[1] == "20"
    until(lambda: any(s.labels == {"metric": "accuracy"} and s.value == 1 for s in master.metrics()))
    first = json.loads((master.run_dir / "evaluations.jsonl").read_text().split("\n")[0])
    assert (first["round"], set(first["metrics"])) == (0, {"accuracy", "loss"})
    master.kill()
    master.wait()  # which fails if the evaluator outlives it


@pytest.mark.slow
def test_gpt2_trains_through_the_service(cluster, data):
    settings = ["train.rounds=20", "train.warmup=0", "train.batch_size=8", "task.eval_samples=20"]
    master, worker = through_the_service(cluster, "text", data("tinyshakespeare"), *settings)
    assert (master.wait(), worker.wait()) == (0, 0)
    assert master.summary()["metrics"]["perplexity"] < 100


@pytest.mark.slow
def test_check_reports_counts_and_dropped_boxes(cluster, data):
    check = cluster.run(
        "gc-master", "check", EXAMPLES / "coco.toml", "--set", f"task.root={data('bccd')}", "--json"
    )
    assert check.wait() == 0
    report = json.loads(check.log)
    assert (report["samples"], report["boxes"], report["classes"]) == (205, 2804, ["RBC", "WBC", "Platelets"])
    assert report["parameters"] > 2e6
    assert report["batch_loss"] > 0
    assert [len(problem["cases"]) for problem in report["problems"] if "zero size" in problem["what"]] == [
        1,
        1,
    ]


def test_check_lists_every_problem_at_once(tmp_path, capsys):
    root = coco_root(tmp_path)
    (root / "train2017/é 0.png").unlink()
    (root / "train2017/é 1.png").write_bytes(b"")
    Image.new("RGB", (10, 10)).save(root / "val2017/é 2.png")
    with pytest.raises(InputError, match="And 1 more"):
        check_command(None, ["task.name=coco", f"task.root={root}"])
    report = capsys.readouterr().out
    for expected in ("images missing", "é 0.png", "é 1.png is not an image", "é 2.png is 10×10"):
        assert expected in report


def test_check_runs_a_users_own_task(tmp_path, monkeypatch, capsys):
    check_command(None, ["task.name=toys:Odd"], as_json=True)
    assert json.loads(capsys.readouterr().out)["samples"] == 101
    (tmp_path / "fault").write_text("exception")
    monkeypatch.setenv("FAULT_FILE", str(tmp_path / "fault"))
    with pytest.raises(InputError, match=r"one batch failed: KeyError.*toys\.py, line"):
        check_command(None, ["task.name=toys:Faulty"])


def test_the_guides_plain_script_runs_and_its_task_is_the_example(capsys):
    runpy.run_path(str(EXAMPLES / "plain_script.py"))
    assert float(capsys.readouterr().out.split()[-1]) > 0.9
    guide = (TESTS.parent / "docs/start/own-model.md").read_text()
    assert (EXAMPLES / "own_task.py").read_text().partition("class ")[2] in guide
    assert (EXAMPLES / "own_task.toml").read_text() in guide
    assert load_config(EXAMPLES / "own_task.toml").train.optimizer == "adamw"
