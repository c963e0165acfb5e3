"""`train` in a program of its own: a script, or one without a file as a notebook is."""

import json
import os
import re
import signal
from pathlib import Path

import pytest
from cluster import until

pytestmark = pytest.mark.slow

TASK = """
import json, os, sys, torch
from gradcode.launch import train
from gradcode.tasks import Task

X = torch.randn(64, 3, generator=torch.Generator().manual_seed(0))

class Net(torch.nn.Linear):
    pass

class Sum(Task):
    def model(self):
        return Net(3, 1)

    def dataset(self):
        return X

    def loss(self, model, batch):
        return (model(batch) - batch.sum(1, keepdim=True)).square().mean()

    def evaluate(self, model):
        return {"loss": self.loss(model, X)}

def main(**settings):
    result = train(Sum, 1, {"train": {"rounds": 200, **settings}}, run_dir="run")
    assert type(result.model) is Net
    torch.testing.assert_close(result.model.weight, torch.ones(1, 3), atol=0.01, rtol=0)
    print("scores", json.dumps(result.metrics))
"""


def descendants(pid):
    """Each with its command line."""
    found = {}
    for children in Path(f"/proc/{pid}/task").glob("*/children"):
        for child in map(int, children.read_text().split()):
            found |= {child: Path(f"/proc/{child}/cmdline").read_text()} | descendants(child)
    return found


def is_running(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(") ")[2][0] != "Z"
    except OSError:
        return False


def endless(cluster, code="main(rounds=10**8, checkpoint_every=10**8)"):
    """A caller whose run has begun, and its processes."""
    (cluster.folder / "tmp").mkdir()
    program = cluster.run("python", "-c", TASK + code, env={"TMPDIR": cluster.folder / "tmp"})
    program.says(r"round \d+/")
    processes = descendants(program.pid)
    assert len(processes) >= 2
    return program, processes


def test_a_script_without_a_guard_runs_once_and_its_task_reaches_the_evaluator(cluster):
    code = "open('ran', 'a').write('once')\nmain(eval_every=100)"
    (cluster.folder / "script.py").write_text(TASK + code)
    script = cluster.run("python", "script.py")
    assert script.wait() == 0
    evaluations = (cluster.folder / "run/evaluations.jsonl").read_text().splitlines()
    assert {100, 200} <= {json.loads(line)["round"] for line in evaluations}

    evaluate = cluster.run("gc-master", "evaluate", "run")
    assert evaluate.wait() == 2
    assert "no other program can import it" in evaluate.log
    assert (cluster.folder / "ran").read_text() == "once"


def test_the_commands_open_the_run_of_a_script_with_a_guard(cluster):
    code = "open('ran', 'a').write('once')\nif __name__ == '__main__':\n    main()"
    (cluster.folder / "my-script.py").write_text(TASK + code)
    script = cluster.run("python", "my-script.py")
    assert script.wait() == 0
    assert (cluster.folder / "ran").read_text() == "once"
    evaluate = cluster.run("gc-master", "evaluate", "run", "--json")
    assert evaluate.wait() == 0
    scores = json.loads(re.search(r"\{.*\}", evaluate.log, re.DOTALL)[0])
    assert scores == pytest.approx(json.loads(script.says("scores (.*)")[1]))


def test_a_program_without_a_file_trains_inside_its_running_event_loop(cluster):
    code = """
import asyncio, contextlib, io

async def cell():
    with contextlib.redirect_stderr(io.StringIO()) as shown:
        main()
    assert "200 rounds in" in shown.getvalue()
    await asyncio.sleep(0)

asyncio.run(cell())
"""
    assert cluster.run("python", "-c", TASK + code).wait() == 0


def test_ctrl_c_writes_a_checkpoint_and_then_reaches_the_caller(cluster):
    code = """
try:
    main(rounds=10**8, checkpoint_every=10**8)
except KeyboardInterrupt as interruption:
    print("caught", sorted(os.listdir("run/checkpoints")), interruption.__notes__)
"""
    program, processes = endless(cluster, code)
    os.killpg(program.pid, signal.SIGINT)
    assert program.wait() == 0
    assert not any(map(is_running, processes))
    rounds = len((cluster.folder / "run/rounds.jsonl").read_text().splitlines())
    assert program.says(
        rf"caught .*\D0*{rounds}'\] .*go on from round {rounds + 1}, start again with run_dir"
    )
    assert "Traceback" not in program.log


def test_nothing_outlives_a_killed_caller(cluster):
    program, processes = endless(cluster)
    program.kill()
    until(lambda: not any(map(is_running, processes)), "the processes to end")
    assert list((cluster.folder / "tmp").glob("gradcode-*")) == []


def test_a_killed_master_is_an_exception_and_its_workers_end(cluster):
    program, processes = endless(cluster)
    os.kill(next(pid for pid, command in processes.items() if "master_process" in command), signal.SIGKILL)
    assert program.wait() == 1
    assert "RunError: the master was ended by signal 9" in program.log
    until(lambda: not any(map(is_running, processes)), "the processes to end")
