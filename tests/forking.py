"""Starts a program by forking a process that has already imported PyTorch, which saves about three seconds.

The result is a real process that runs the installed script and imports all of gradcode itself, with its own
arguments, folder, environment, output and process group. Only the libraries in PRELOADED are there sooner.
Run as a script, this file is the server that forks.
"""

import atexit
import contextlib
import functools
import gc
import importlib
import json
import os
import re
import runpy
import select
import socket
import subprocess
import sys

PROGRAMS = [os.path.join(os.path.dirname(sys.executable), name) for name in ("gc-master", "gc-worker")]
PRELOADED = ["torch", "torch._dynamo", "torchvision", "numba", "scipy.sparse.csgraph"]
# Variables that Python or those libraries read as they start, so that a fork would not notice them.
READ_AT_START = re.compile(r"PYTHON|OMP_|MKL_|NUMBA_|TORCH|CUDA|LD_|LC_|LANG|TMP|HOME|TZ")


def can_fork(command, variables):
    """Whether a fork would do just what this command does with these variables added to its environment."""
    return sys.platform == "linux" and command[0] in PROGRAMS and not any(map(READ_AT_START.match, variables))


class Fork:
    """A forked program, with the part of Popen's interface that tests use."""

    def __init__(self, command, cwd, environment):
        self.args, self.returncode = command, None
        output, their_output = os.pipe()
        self._reports, their_reports = socket.socketpair(type=socket.SOCK_SEQPACKET)
        request = json.dumps([command, str(cwd), environment]).encode()
        socket.send_fds(_server(command[0]), [request], [their_output, their_reports.fileno()])
        os.close(their_output)
        their_reports.close()
        self.stdout = open(output)  # noqa: SIM115 (its reader closes it)
        self.pid = self._report()

    def _report(self):
        """The process id comes first, and the exit code second."""
        report = self._reports.recv(32)
        assert report, f"the server that forks {self.args[0]} has ended"
        return int(report)

    def _wait(self, timeout):
        if self.returncode is None:
            reports = select.poll()
            reports.register(self._reports, select.POLLIN)
            if reports.poll(None if timeout is None else timeout * 1000):
                self.returncode = self._report()
                self._reports.close()
        return self.returncode

    def poll(self):
        return self._wait(0)

    def wait(self, timeout=None):
        if self._wait(timeout) is None:
            raise subprocess.TimeoutExpired(self.args, timeout)
        return self.returncode

    def send_signal(self, number):
        if self.poll() is None:
            with contextlib.suppress(ProcessLookupError):
                os.kill(self.pid, number)


@functools.cache
def _server(program):
    """One for each program, so that a master and its workers differ in the order of their sets."""
    ours, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
    environment = {**os.environ, "OMP_NUM_THREADS": "1", "OMP_WAIT_POLICY": "PASSIVE"}
    environment |= {"PYTHONPATH": os.path.dirname(__file__), "PYTHONDONTWRITEBYTECODE": ""}
    with theirs:
        # A pipe, as the forks' output is: Python notes at its start what kind of file it writes to.
        pipes = {"stdin": theirs, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
        server = subprocess.Popen([sys.executable, __file__, program], env=environment, text=True, **pipes)
    assert ours.recv(32), f"the server that forks {program} did not start:\n{server.communicate()[0]}"
    atexit.register(lambda: (server.kill(), server.wait()))
    return ours


def _serve():
    """Returns only in a fork, with the command that it is to run."""
    for name in PRELOADED:
        importlib.import_module(name)
    gc.freeze()
    gc.enable()
    requests = socket.socket(fileno=os.dup(0))
    with open(os.devnull) as nothing:
        os.dup2(nothing.fileno(), 0)
    requests.send(b"ready")
    while True:
        request, files, *_ = socket.recv_fds(requests, 2**20, 2)
        if not request:
            os._exit(0)
        if not os.fork():
            requests.close()
            _fork_and_report(*files)
            return _take_on(*json.loads(request))
        for file in files:
            os.close(file)
        with contextlib.suppress(ChildProcessError):
            while os.waitpid(-1, os.WNOHANG)[0]:
                pass


def _fork_and_report(output, reports):
    """Returns in the program's process. Its parent stays to report the exit code."""
    if pid := os.fork():
        try:
            os.close(output)
            os.write(reports, b"%d" % os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]))
        finally:
            os._exit(0)
    os.setpgid(0, 0)
    os.dup2(output, 1)
    os.dup2(output, 2)
    os.write(reports, b"%d" % os.getpid())
    os.close(output)
    os.close(reports)


def _take_on(command, cwd, environment):
    os.chdir(cwd)
    os.environ.clear()
    os.environ.update(environment)
    sys.modules["torch"].seed()  # no two fresh processes draw the same numbers
    sys.modules["numpy"].random.seed()
    return command


if __name__ == "__main__":
    gc.disable()
    sys.argv = _serve()
    sys.path[0] = os.path.dirname(sys.argv[0])
    runpy.run_path(sys.argv[0], run_name="__main__")
