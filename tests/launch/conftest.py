import os
import signal
import subprocess

import pytest
from cluster import BIN, Process


class Machine:
    """A network with only loopback, and a process table that takes all its processes along when it closes.

    Ray and Slurm listen on every address they find, and start daemons that leave their process groups.
    """

    def __init__(self, folder, tool):
        self.folder, self.processes, self._nsenter = folder, [], tool("nsenter")
        self.env = {"PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}", "PYTHONDONTWRITEBYTECODE": ""}
        # With no address but 127.0.0.1, getaddrinfo tells Slurm that there is no IPv4.
        start = '"$0" link set lo up && "$0" address add 127.0.0.2/8 dev lo && echo ready || exit; '
        start += "while :; do sleep 3600 & wait; done"  # a shell that waits also reaps the orphans
        isolated = [tool("unshare"), "--net", "--pid", "--mount-proc", "--kill-child"]
        self._holder = Process([*isolated, "sh", "-c", start, tool("ip")], folder)
        self._holder.says("ready")

    def _inside(self, command):
        own = f"/proc/{self._holder.pid}/ns"
        spaces = [f"--net={own}/net", f"--mount={own}/mnt", f"--pid={own}/pid_for_children"]
        return [self._nsenter, *spaces, f"--wdns={self.folder}", *map(str, command)]

    def start(self, *command, env=None):
        self.processes.append(Process(self._inside(command), self.folder, self.env | (env or {})))
        return self.processes[-1]

    def ask(self, *command):
        """The output of a command that must succeed."""
        env = {key: str(value) for key, value in (os.environ | self.env).items()}
        done = subprocess.run(self._inside(command), env=env, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done.stdout.strip()

    def signal(self, process, number=signal.SIGKILL):
        """Signal the command itself, and not the nsenter that waits for it."""
        with open(f"/proc/{process.pid}/task/{process.pid}/children") as children:
            os.kill(int(children.read()), number)

    def close(self):
        self._holder.kill()
        for process in self.processes:
            process.wait()
            print(f"--- {' '.join(process.command[5:])}\n{process.log[-6000:]}")


@pytest.fixture
def machine(tmp_path, tool):
    if subprocess.run([tool("unshare"), "--net", "--pid", "--fork", "true"]).returncode:
        (pytest.fail if os.environ.get("GRADCODE_REQUIRE_ALL") else pytest.skip)("namespaces need root")
    machine = Machine(tmp_path, tool)
    yield machine
    machine.close()
