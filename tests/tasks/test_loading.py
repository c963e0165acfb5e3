"""A task's module may be a script, which parses flags or exits."""

import signal
import sys
import threading

import pytest

from gradcode.cli.simulate import _stop
from gradcode.common.errors import InputError
from gradcode.tasks.loading import load_task, users_code

OUR_FLAGS = ["gc-worker", "--master", "here", "--width", "7"]
SCRIPT = """import argparse, sys
from gradcode.tasks import Task
parser = argparse.ArgumentParser()
parser.add_argument("--width", type=int, default=32)
{on_import}
class Mine(Task):
    model = dataset = loss = None
    def __init__(self):
        {in_constructor}
"""


@pytest.fixture
def load_script(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "argv", list(OUR_FLAGS))
    monkeypatch.syspath_prepend(tmp_path)

    def load(on_import="pass", in_constructor="pass"):
        (tmp_path / "script.py").write_text(SCRIPT.format(on_import=on_import, in_constructor=in_constructor))
        return load_task("script:Mine", {})

    yield load
    sys.modules.pop("script", None)


def test_a_parser_gives_its_defaults_on_import_and_in_the_constructor(load_script):
    task = load_script("ARGS = parser.parse_args()", "self.widths = ARGS.width, parser.parse_args().width")
    assert task.widths == (32, 32)
    assert sys.argv == OUR_FLAGS


@pytest.mark.parametrize(
    ("code", "message"),
    [
        ({"on_import": "sys.exit()"}, r"importing script .* sys.exit\(\) \(script.py, line 5\).*__main__"),
        ({"on_import": "raise SystemExit('no GPU')"}, r"importing script .* sys.exit\('no GPU'\)"),
        (
            {"on_import": "parser.add_argument('data'); parser.parse_args()"},
            r"importing script .* parser exited \(script.py, line 5\).*give every flag a default",
        ),
        ({"in_constructor": "sys.exit(0)"}, r"constructor .* sys.exit\(0\) \(script.py, line 9\)"),
    ],
)
def test_an_exit_becomes_an_error_with_the_place_and_the_way_out(load_script, code, message):
    with pytest.raises(InputError, match=message):
        load_script(**code)
    assert sys.argv == OUR_FLAGS


def test_an_exit_on_a_signal_is_not_blamed_on_the_task():
    with pytest.raises(SystemExit, match="stopped"), users_code("the task's loss()"):
        _stop(signal.SIGINT, None)


def test_flags_stay_hidden_until_the_last_thread_leaves_the_tasks_code(monkeypatch):
    monkeypatch.setattr(sys, "argv", list(OUR_FLAGS))
    entered, may_leave = threading.Event(), threading.Event()

    def evaluate():
        with users_code("the task's evaluate()"):
            entered.set()
            may_leave.wait(10)

    thread = threading.Thread(target=evaluate)
    with users_code("the task's model()"):
        thread.start()
        assert entered.wait(10)
    meanwhile = list(sys.argv)
    may_leave.set()
    thread.join()
    assert (meanwhile, sys.argv) == (["gc-worker"], OUR_FLAGS)
