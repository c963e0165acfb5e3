"""`train_on_ray` on a real Ray cluster, whose nodes cannot see the caller's files."""

import json
import re
import secrets
import signal
import tempfile
from pathlib import Path

import pytest
from cluster import BIN, until

pytestmark = pytest.mark.slow

NODES = """
import os, time
from ray.cluster_utils import Cluster

def when_told(step):
    while not os.path.exists(f"../{step}"):
        time.sleep(0.05)

head = {"num_cpus": 0, "include_dashboard": False, "no_monitor": True}
cluster = Cluster(initialize_head=True, head_node_args=head)
first = cluster.add_node(num_cpus=2)
os.environ["BROKEN_NODE"] = "1"
cluster.add_node(num_cpus=2, resources={"broken": 1})
del os.environ["BROKEN_NODE"]
print("the cluster is up", flush=True)
when_told("add")
cluster.add_node(num_cpus=5, resources={"new": 2})
when_told("remove")
cluster.remove_node(first, allow_graceful=False)
when_told("never")
"""
PROGRAM = """
import json, os, pathlib, time
import ray, torch
from toys import Regression
from gradcode.launch import InputError, train_on_ray

SCALE = 2.0

class Mine(Regression):
    def model(self):
        if os.environ.get("BROKEN_NODE"):
            raise OSError("no data here")
        return super().model()

    def loss(self, model, batch):
        time.sleep(0.03)  # which leaves the cores to the processes that are starting
        try:
            os.remove("../crash")
        except FileNotFoundError:
            return SCALE * super().loss(model, batch)
        os.abort()

def error_of(**arguments):
    try:
        train_on_ray(Mine, **arguments)
    except InputError as error:
        print("InputError:", error, flush=True)

error_of(resources={"CPU": 2, "GPU": 1})
assert not ray.is_initialized()
ray.init(address="auto")
error_of(resources={"broken": 1})
settings = {"train.rounds": 10**8, "train.lr": 0.003, "cluster.sideline": False}
try:
    train_on_ray(Mine, {"CPU": 2}, settings, run_dir="run")
except KeyboardInterrupt as interruption:
    print("interrupted:", *interruption.__notes__, flush=True)
done = len(pathlib.Path("run/rounds.jsonl").read_text().splitlines())
result = train_on_ray(Mine, {"new": 1}, {"train.rounds": done + 5}, run_dir="run", max_workers=1)
torch.manual_seed(0)
before, after = (Mine().evaluate(model)["loss"].item() for model in (Mine().model(), result.model))
print("result:", json.dumps([before, after, result.metrics["loss"]]), flush=True)
train_on_ray(Mine, {"new": 2}, settings, run_dir="run")
"""


@pytest.fixture
def own(machine, tool, tmp_path):
    """Starts the cluster. Yields the caller's folder, in place of which the nodes see an empty one."""
    tool("ray")
    (tmp_path / "own").mkdir()
    (tmp_path / "node").mkdir()
    with tempfile.TemporaryDirectory(dir="/tmp", ignore_cleanup_errors=True) as home:  # short, for sockets
        # Even with its statistics off, Ray asks the clouds' metadata addresses where it is unless it finds
        # this file, and reports that they are off unless it has no URL for that.
        Path(home, "ray_bootstrap_config.yaml").write_text("{}")
        machine.env |= {"HOME": home, "RAY_USAGE_STATS_ENABLED": 0, "RAY_USAGE_STATS_REPORT_URL": ""}
        machine.env |= {"RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": 0}  # its address is then loopback, with no probe
        machine.env |= {"RAY_TMPDIR": home, "RAY_AUTH_MODE": "token", "RAY_AUTH_TOKEN": secrets.token_hex(32)}
        machine.env |= {"RAY_enable_worker_prestart": 0, "RAY_prestart_worker_first_driver": 0}
        hide = 'mount -t tmpfs none own && cd node && exec "$@"'
        hidden = [tool("unshare"), "--mount", "sh", "-c", hide, "sh"]
        machine.start(*hidden, BIN / "python", "-c", NODES).says("the cluster is up")
        yield tmp_path / "own"


def test_a_run_outlives_a_crash_and_a_lost_node_and_uses_a_new_one(own, machine, tmp_path):
    def rounds(start=0):
        path = own / "run/rounds.jsonl"
        return [json.loads(line) for line in path.read_text().split("\n")[start:-1]] if path.exists() else []

    def next_workers(condition):
        start = len(rounds())

        def found():
            nonlocal start
            assert caller.popen.poll() is None
            records = rounds(start)
            start += len(records)
            names = ({w["name"] for w in record["workers"] if w["samples"]} for record in records)
            return next(filter(condition, names), None)

        return until(found, "a round")

    def leftovers():
        commands = machine.ask("sh", "-c", "cat /proc/[0-9]*/cmdline || true")
        processes = re.findall(r"ray::\S*GradcodeWorker|gradcode.launch.master_process", commands)
        return [*processes, *own.glob("gradcode-*")]

    (own / "program.py").write_text(PROGRAM)
    caller = machine.start("env", "--chdir=own", BIN / "python", "program.py", env={"TMPDIR": own})

    caller.says("InputError: no node .* needs CPU 2, GPU 1. The most that a node has is CPU 2, GPU 0")
    caller.says(r"InputError: too few workers can run .* no data here \(program.py, line 12\)")
    caller.says("gets no more workers", times=2)  # this time, the run has another node

    old = next_workers(len)
    (name,) = old
    (tmp_path / "crash").touch()
    caller.says(f"warning: {name} ended")
    assert next_workers(len) == old

    (tmp_path / "add").touch()
    new = next_workers(lambda names: len(names) == 3) - old
    (tmp_path / "remove").touch()
    caller.says(f'worker "{name}" left', times=2)
    next_workers(lambda names: names == new)

    machine.signal(caller, signal.SIGINT)
    stopped_after = int(caller.says(r"interrupted: stopped by SIGINT after round (\d+)")[1])
    before, after, reported = json.loads(caller.says(r"result: (.*)")[1])
    assert after < before / 2 and reported == pytest.approx(after)
    assert [record["round"] for record in rounds()] == list(range(1, stopped_after + 6))
    assert {len(record["workers"]) for record in rounds(stopped_after)} == {1}
    assert caller.log.count("gets no more workers") == 2

    caller.says("resuming after round", times=2)  # until then, the worker may be the last call's
    until(lambda: any("GradcodeWorker" in str(each) for each in leftovers()), "a worker")
    machine.signal(caller)
    until(lambda: not leftovers(), "the caller's processes and files to go")
