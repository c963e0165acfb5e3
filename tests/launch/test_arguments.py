"""What `train` makes of its arguments, before it starts a process."""

import importlib.util
import json
import os
import pickle
import subprocess
import sys
import threading
from pathlib import Path
from types import ModuleType

import numpy as np
import pytest
import torch
from toys import Regression

from gradcode.launch import InputError, caller, train
from gradcode.launch.given_task import name_task
from gradcode.launch.settings import write_config
from gradcode.tasks.loading import find_task
from gradcode.training.config_file import load_config


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))


def config_of(settings, run_dir=None, workers=2):
    write_config(Path("made.json"), "toys:Regression", settings, workers, run_dir)
    return load_config(Path("made.json"))


def holding_a_lock():
    lock = threading.Lock()

    class Locked(Regression):
        def model(self):
            with lock:
                return super().model()

    return Locked


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"task": "digit"}, 'unknown task "digit". Did you mean "digits"'),
        ({"task": "nowhere:Task"}, "No module named 'nowhere'"),
        ({"task": "__main__:Missing"}, 'has not defined "Missing"'),
        ({"task": Regression()}, "an instance of Regression.* Give a class"),
        ({"task": type("Plain", (), {})}, r'^task "Plain"(?!.*caller)'),
        ({"task": holding_a_lock()}, 'the task "Locked" cannot be copied.*_thread.lock'),
        ({"workers": 0}, "workers must be a whole number, 1 or more, not 0"),
        ({"workers": "2"}, "workers must be a whole number"),
        ({"workers": 3, "devices": ["cpu", "cpu"]}, "workers is 3, and devices lists 2"),
        ({"devices": [0, 1]}, 'devices must be a name such as "cuda:0"'),
        ({"devices": []}, "devices must be"),
        ({"run_dir": 3}, "run_dir must be the path of a folder"),
        ({"settings": ["train.rounds=3"]}, "settings must be a dict"),
        ({"settings": {"train.learning_rate": 1}}, '^settings: unknown key .* Did you mean "train.lr"'),
        ({"settings": {"rounds": 3}}, 'Did you mean "train.rounds"'),
        ({"settings": {"train.rounds": -1}}, "^settings: train.rounds must be a whole number"),
        ({"settings": {"train": 3}}, '"train" is a table'),
        ({"settings": {"train.lr": 1, "train": {"lr": 2}}}, "train.lr is given twice"),
        ({"settings": {"task.x": torch.ones(1)}}, "task.x holds a Tensor"),
        ({"settings": {"task.x": {1: "a"}}}, "the key 1 in task.x is not a string"),
        ({"settings": {"task.name": "digits"}}, "Leave task.name out"),
        ({"settings": {"cluster.min_workers": 3}}, "cluster.min_workers is 3, and workers is 2"),
    ],
)
def test_bad_input_is_named_and_leaves_nothing(arguments, message):
    with pytest.raises(InputError, match=message):
        train(**{"task": Regression, **arguments})
    assert os.listdir() == []


def test_settings_may_be_dotted_or_nested_and_hold_paths_and_numpy_numbers():
    config = config_of(
        {
            "train.rounds": np.int64(7),
            "train": {"lr": np.float32(0.5), "clip": None},
            "task": {"root": Path("a b/é"), "sizes": (1, 2), "rates": {"layer.0": 0.1}},
        }
    )
    assert (config.train.rounds, config.train.lr, config.cluster.min_workers) == (7, 0.5, 2)
    assert config.task.options == {"root": "a b/é", "sizes": [1, 2], "rates": {"layer.0": 0.1}}


def test_a_resume_keeps_the_settings_that_are_not_given_again(tmp_path):
    (tmp_path / "config.json").write_text(config_of({"train.rounds": 7, "train.lr": 0.5}).to_json())
    assert config_of({}, tmp_path).train.lr is None  # no round was trained with it
    (tmp_path / "rounds.jsonl").write_text("{}\n")
    config = config_of({"train.epochs": 3}, tmp_path, workers=1)
    assert (config.train.epochs, config.train.lr, config.cluster.min_workers) == (3, 0.5, 1)


def test_only_a_fixed_deadline_keeps_the_long_wait_for_a_gradient():
    assert config_of({}).cluster.max_empty_rounds == 10
    assert config_of({"cluster.deadline": 1}).cluster.max_empty_rounds == 100
    assert config_of({"cluster.max_empty_rounds": 30}).cluster.max_empty_rounds == 30


def test_an_importable_class_goes_by_its_own_name_and_is_not_pickled(tmp_path):
    given = name_task(Regression)
    assert given.name == "toys:Regression"
    assert list(given.pack(tmp_path / "task")) == ["PYTHONPATH"]
    assert os.listdir() == []


def test_a_name_in_the_running_script_does_not_import_it_again(monkeypatch):
    script = ModuleType("__main__")
    script.__file__, script.Mine = "digits.py", type("Mine", (Regression,), {"__module__": "__main__"})
    monkeypatch.setitem(sys.modules, "__main__", script)
    assert name_task("digits:Mine").original is name_task("__main__:Mine").original is script.Mine
    assert name_task("digits").name == "digits"


def test_a_class_from_a_module_off_the_path_is_copied_with_its_helpers(tmp_path, monkeypatch):
    (tmp_path / "far").mkdir()
    (tmp_path / "far/away.py").write_text(
        "def helper(): return 42\nclass Far:\n  def f(self): return helper()"
    )
    spec = importlib.util.spec_from_file_location("away", tmp_path / "far/away.py")
    monkeypatch.setitem(sys.modules, "away", importlib.util.module_from_spec(spec))
    spec.loader.exec_module(sys.modules["away"])
    given = name_task(sys.modules["away"].Far)
    given.pack(tmp_path / "task")
    monkeypatch.delitem(sys.modules, "away")
    code = "import pickle; f = open('task', 'rb'); pickle.load(f); print(pickle.load(f)().f())"
    assert subprocess.check_output([sys.executable, "-c", code]) == b"42\n"


def test_a_local_class_is_found_by_name_only_during_the_call():
    class Local(Regression):
        pass

    given = name_task(Local)
    with given.by_name():
        assert find_task(given.name) is Local
    with pytest.raises(InputError, match=r"no other program can import it.*MODULE:Local"):
        find_task(given.name)


def test_the_module_in_a_tasks_name_does_not_disturb_those_who_search_all_modules():
    from scipy.special import erf  # which pickle finds by asking every module

    assert not hasattr(caller, "anything")
    assert pickle.loads(pickle.dumps(erf)) is erf


def test_a_tasks_module_that_calls_train_on_import_is_stopped():
    Path("eager.py").write_text("from gradcode.launch import train\ntrain('eager:Task')")
    with pytest.raises(InputError, match="put the call under `if __name__"):
        train("eager:Task")


def test_importing_the_package_does_not_import_torch():
    code = "import json, sys, gradcode.launch; print(json.dumps(list(sys.modules)))"
    assert not {"torch", "grpc"} & set(json.loads(subprocess.check_output([sys.executable, "-c", code])))
