"""`gc-master init`: what it writes fits the data, and what it prints works."""

import json
import os
import shlex
import subprocess
import tomllib
from pathlib import Path

import pytest
from cluster import BIN
from made_up import class_folders, coco_root

from gradcode.cli.init import IMAGE_MODEL, LANGUAGE_MODEL, init_command
from gradcode.common.errors import InputError
from gradcode.training.config_file import load_config

ODD = '-it\'s "a" \\n {root} $x ü 😀'


@pytest.fixture(autouse=True)
def in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def commands(capsys):
    return [line.strip() for line in capsys.readouterr().out.splitlines() if line.startswith("  ")]


def files(folder, *names):
    folder.mkdir()
    for name in names:
        (folder / name).write_text('{"text": "a"}\n')
    return folder


@pytest.mark.parametrize(
    ("make", "expected"),
    [
        (
            lambda at: files(at, "a.jsonl") / "a.jsonl",
            {"name": "text", "pretrained": LANGUAGE_MODEL, "lora_rank": 8},
        ),
        (lambda at: files(at, "a.txt", "b.TXT", "c.txt", "logo.png"), {"name": "text"}),
        (class_folders, {"name": "classification", "pretrained": IMAGE_MODEL}),
        (lambda at: files(at, "train-images-idx3-ubyte.gz"), {"name": "classification", "model": "cnn"}),
        (coco_root, {"name": "coco"}),
    ],
)
def test_the_config_fits_the_data_whatever_the_paths_hold(make, expected, capsys):
    data, folder = make(Path(ODD)), Path(ODD + "2")
    init_command(folder, data)
    load_config(folder / "run.toml", [])
    task = tomllib.loads((folder / "run.toml").read_text())["task"]
    assert task | expected | {"root": str(data.resolve())} == task
    words = shlex.split(commands(capsys)[0])
    assert words[:3] == ["gc-master", "demo", f"./{folder}/run.toml"]


def test_a_model_folder_is_named_by_its_whole_path(tmp_path):
    init_command(Path("first"), files(Path("data"), "a.csv"), str(files(Path("model"))))
    assert tomllib.loads(Path("first/run.toml").read_text())["task"]["pretrained"] == str(tmp_path / "model")


def test_a_refusal_writes_nothing():
    for data, pretrained, message in [
        (Path("absent"), None, "does not exist"),
        (files(Path("sounds"), "a.wav"), None, "neither text"),
        (files(Path("loose"), "a.png", "b.png"), None, "a folder of images for each class"),
        (Path("loose/a.png"), None, "Name the folder"),
        (coco_root(Path("boxes")), "a/b", "Leave --pretrained out"),
        (None, "a/b", "needs --data"),
    ]:
        with pytest.raises(InputError, match=message):
            init_command(Path("first"), data, pretrained)
    assert not Path("first").exists()
    with pytest.raises(InputError, match=r"run\.toml exists already"):
        init_command(files(Path("first"), "run.toml"))
    assert os.listdir("first") == ["run.toml"]


def shell(command):
    env = {**os.environ, "PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}"}
    done = subprocess.run(["sh", "-c", command], env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done


@pytest.mark.slow
def test_the_printed_commands_train_and_export_the_written_task(capsys):
    init_command(Path(ODD))
    config = Path(ODD, "run.toml")
    config.write_text(config.read_text().replace("rounds = 200", "rounds = 50"))
    for command in commands(capsys):
        shell(command)
    assert json.loads(Path(ODD, "run/summary.json").read_text())["metrics"]["accuracy"] > 0.85
    assert Path(ODD, "model/model.safetensors").exists()
