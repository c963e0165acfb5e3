"""Real masters and workers as processes, and ways to wait for what they do."""

import json
import os
import re
import signal
import socket
import subprocess
import sys
import threading
import time
import urllib.request
from pathlib import Path

import grpc
from forking import Fork, can_fork
from prometheus_client.parser import text_string_to_metric_families

from gradcode.proto.gradcode_pb2 import StatusRequest
from gradcode.proto.gradcode_pb2_grpc import MasterStub

TESTS = Path(__file__).parent
BIN = Path(sys.executable).parent
PATIENCE = 120  # only a failing test ever waits this long
FOR_EVER = "train.rounds=100000000"


def until(condition, what="a condition"):
    """Poll for something that raises no event of its own, such as a line in a file."""
    end = time.monotonic() + PATIENCE
    while not (result := condition()):
        assert time.monotonic() < end, f"gave up waiting for {what}"
        time.sleep(0.02)
    return result


def free_address():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return f"127.0.0.1:{probe.getsockname()[1]}"


class Witness:
    """Notes where each module of gradcode comes from, in every process that is started with `env`.

    gradcode is a namespace package, so one process can take its folders from several copies.
    """

    HOOK = """
import sys

class Witness:
    @staticmethod
    def find_spec(name, path=None, target=None):
        if name.startswith("gradcode."):
            for finder in sys.meta_path:
                if finder is not Witness and (spec := finder.find_spec(name, path, target)):
                    with open({notes!r}, "a") as notes:
                        print(spec.origin, file=notes)
                    return spec

sys.meta_path.insert(0, Witness)
"""

    def __init__(self, folder, *path):
        self._notes = folder / "imported"
        folder.mkdir()
        (folder / "sitecustomize.py").write_text(self.HOOK.format(notes=str(self._notes)))
        self.env = {"PYTHONPATH": os.pathsep.join(map(str, [folder, *path]))}

    def folders_from(self, copy):
        """The folders of gradcode that were imported. Fails if any module came from outside `copy`."""
        files = {Path(line) for line in self._notes.read_text().splitlines()}
        assert {file for file in files if not file.is_relative_to(copy)} == set()
        return {file.relative_to(copy).parts[0] for file in files}


class Process:
    """A program with its output. It is forked where that makes no difference, unless it must be `fresh`."""

    def __init__(self, command, cwd, env=None, *, fresh=False):
        self.command, self.log = [str(word) for word in command], ""
        environment = {**os.environ, "PYTHONPATH": str(TESTS), "OMP_NUM_THREADS": "1"}
        environment["PYTHONDONTWRITEBYTECODE"] = ""  # or every process would compile gradcode again
        environment |= {"GRADCODE_CACHE_DIR": Path(cwd, ".cache"), **(env or {})}
        environment = {key: str(value) for key, value in environment.items()}
        if not fresh and can_fork(self.command, env or {}):
            self.popen = Fork(self.command, cwd, environment)
        else:
            self.popen = subprocess.Popen(
                self.command,
                cwd=cwd,
                env=environment,
                stdin=subprocess.DEVNULL,
                stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT,
                text=True,
                process_group=0,
            )
        self.pid = self.popen.pid
        self._changed, self._closed = threading.Condition(), False
        threading.Thread(target=self._read, daemon=True).start()

    def _read(self):
        with self.popen.stdout as lines:
            for line in lines:
                with self._changed:
                    self.log += line
                    self._changed.notify_all()
        with self._changed:
            self._closed = True
            self._changed.notify_all()

    def says(self, pattern, times=1):
        """Wait until the output has matched so often, and return that match."""
        with self._changed:
            self._changed.wait_for(
                lambda: len(re.findall(pattern, self.log)) >= times or self._closed, PATIENCE
            )
            found = list(re.finditer(pattern, self.log))
            assert len(found) >= times, f"{pattern!r} is not in:\n{self.log}"
            return found[times - 1]

    def wait(self):
        """The exit code, once every process that shares the output has ended too."""
        code = self.popen.wait(PATIENCE)
        with self._changed:
            assert self._changed.wait_for(lambda: self._closed, PATIENCE), "a child process was left behind"
        return code

    def signal(self, number):
        self.popen.send_signal(number)

    def kill(self):
        self.signal(signal.SIGKILL)
        self.popen.wait()


class Master(Process):
    def __init__(self, command, cwd, env, run_dir, *, fresh=False):
        super().__init__(command, cwd, env, fresh=fresh)
        self.run_dir = run_dir

    @property
    def address(self):
        return self.says(r"listening on (\S+)")[1]

    def rounds(self):
        path = self.run_dir / "rounds.jsonl"
        return [json.loads(line) for line in path.read_text().split("\n")[:-1]] if path.exists() else []

    def next_round(self, condition=lambda record: True):
        """The first round from now on that meets the condition."""
        start = len(self.rounds())

        def found():
            alive = self.popen.poll() is None
            record = next(filter(condition, self.rounds()[start:]), None)
            assert record or alive, f"the master has ended:\n{self.log}"
            return record

        return until(found, "a round")

    def next_with(self, *names):
        """The next round in which just these workers had a share, and all were on time."""
        return self.next_round(
            lambda r: [(w["name"], w["on_time"]) for w in r["workers"]] == [(n, True) for n in sorted(names)]
        )

    def status(self):
        with grpc.insecure_channel(self.address) as channel:
            status = MasterStub(channel).Status(StatusRequest(), timeout=PATIENCE)
        workers = [
            {"name": w.name, "state": w.state, "error": w.error, "note": w.note} for w in status.workers
        ]
        return {"state": status.state, "workers": workers}

    def summary(self):
        return json.loads((self.run_dir / "summary.json").read_text())

    def metrics(self):
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with opener.open(self.says(r"metrics on (\S+)")[1]) as page:
            return [
                s for family in text_string_to_metric_families(page.read().decode()) for s in family.samples
            ]


class Cluster:
    def __init__(self, folder, master=(BIN / "gc-master",), worker=(BIN / "gc-worker",), *, fresh=False):
        self.folder, self.processes, self.fresh = folder, [], fresh
        self.master_program, self.worker_program = master, worker

    def run(self, program, *arguments, env=None, cwd=None):
        self.processes.append(Process([BIN / program, *arguments], cwd or self.folder, env, fresh=self.fresh))
        return self.processes[-1]

    def master(self, *settings, task="toys:Regression", listen="127.0.0.1:0", run="run", flags=(), env=None):
        command = [*self.master_program, "serve", "--listen", listen, "--run-dir", run, *flags]
        command += ["--metrics-listen", "127.0.0.1:0"]
        # Most tests wait for a round with certain workers, which a busy machine could get sidelined.
        for setting in (f"task.name={task}", "cluster.sideline=false", *settings):
            command += ["--set", setting]
        self.processes.append(Master(command, self.folder, env, self.folder / run, fresh=self.fresh))
        return self.processes[-1]

    def worker(self, address, name, *flags, task="toys:Regression", env=None):
        own = ["--task", task] if task else []
        return self.run(*self.worker_program, "--master", address, "--name", name, *own, *flags, env=env)

    def pair(self, *settings, task="toys:Regression", flags=(), worker_env=None):
        """A master and the worker "a", started side by side."""
        address = free_address()
        master = self.master(*settings, task=task, listen=address)
        return master, self.worker(address, "a", *flags, task=task, env=worker_env)

    def close(self):
        for process in self.processes:
            if Path(process.command[0]).name == "torchrun":  # which alone knows its ranks
                process.signal(signal.SIGTERM)
                process.popen.wait()
            process.kill()
            print(f"--- {' '.join(process.command)}\n{process.log[-5000:]}")
