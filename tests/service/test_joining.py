"""Secure runs with real processes, from `serve`, `invite` and `--join` to their end."""

import json
import os
import secrets
import shlex
import signal
import stat
import subprocess
import sys

import pytest
from cluster import BIN, FOR_EVER, Master, Process, free_address
from conftest import _lacking

from gradcode.server.access_folder import AccessFolder
from gradcode.transport.invitation import read_invitation

pytestmark = pytest.mark.slow

ADDRESSES = {"master": "192.0.2.1", "workers": "192.0.2.2"}
FETCH = "import sys, urllib.request as r; print(r.build_opener(r.ProxyHandler({})).open(sys.argv[1]).read())"


class Host:
    """A network namespace, with a folder of its own."""

    def __init__(self, cluster, ip, name):
        self.cluster, self.namespace = cluster, f"gradcode-{name}-{secrets.token_hex(4)}"
        self.folder = cluster.folder / name
        self.folder.mkdir()
        self._enter = [ip, "netns", "exec", self.namespace]

    def start(self, program, *arguments, env=None):
        self.cluster.processes.append(Process([*self._enter, BIN / program, *arguments], self.folder, env))
        return self.cluster.processes[-1]

    def serve(self, *arguments):
        command = [*self._enter, BIN / "gc-master", "serve", *arguments]
        self.cluster.processes.append(Master(command, self.folder, None, self.folder / "run"))
        return self.cluster.processes[-1]

    def output(self, program, *arguments):
        command = [*self._enter, BIN / program, *arguments]
        return subprocess.run(command, cwd=self.folder, stdout=subprocess.PIPE, text=True, check=True).stdout


@pytest.fixture
def hosts(cluster, tool):
    """Two namespaces with a cable between them, and no way out."""
    ip = tool("ip")
    hosts = master, workers = [Host(cluster, ip, name) for name in ADDRESSES]
    commands = [f"netns add {host.namespace}" for host in hosts]
    commands.append(f"-n {master.namespace} link add eth0 type veth peer eth0 netns {workers.namespace}")
    for host, address in zip(hosts, ADDRESSES.values(), strict=True):
        steps = f"address add {address}/24 dev eth0", "link set eth0 up", "link set lo up"
        commands += [f"-n {host.namespace} {step}" for step in steps]
    try:
        for command in commands:
            made = subprocess.run([ip, *command.split()], capture_output=True, text=True)
            if made.returncode:
                _lacking(f"network namespaces cannot be made here (it takes root): {made.stderr.strip()}")
        yield hosts
    finally:
        for host in hosts:
            subprocess.run([ip, "netns", "delete", host.namespace], capture_output=True)


def test_three_commands_start_a_secure_run_that_only_its_owner_controls(cluster, hosts):
    here, there = hosts
    settings = ["--set", FOR_EVER, "--set", "cluster.sideline=false", "--set", "train.max_lag=0"]
    master = here.serve("--public-name", ADDRESSES["master"], "--run-dir", "run", *settings)
    a = here.output("gc-master", "invite", "a", "--run-dir", "run").removesuffix("\n")
    worker_a = there.start("gc-worker", "--join", a)
    assert os.listdir(there.folder) == []

    b = here.output("gc-master", "invite", "b", "--run-dir", "run")
    worker_b = there.start("gc-worker", env={"GRADCODE_JOIN": b})
    master.next_with("a", "b")

    # All that a worker's machine has is its string and, being public, the authority's certificate.
    flags = "--master", f"{ADDRESSES['master']}:50051", "--tls-ca", master.run_dir / "access/ca.pem"
    stop = there.start("gc-master", "stop", *flags, env={"GRADCODE_TOKEN": read_invitation(a).token})
    assert stop.wait() == 2
    assert "an invitation is only for joining" in stop.log

    here.output("gc-master", "revoke", "b", "--run-dir", "run")
    assert worker_b.wait() == 2
    assert "its invitation has been revoked" in worker_b.log.splitlines()[-1]
    master.next_with("a")
    status = here.output("gc-master", "status", "--run-dir", "run", "--json")
    listed = {worker["name"]: worker for worker in json.loads(status)["workers"]}
    assert listed["b"]["state"] == "left"
    assert "revoked" in listed["b"]["error"]

    master.signal(signal.SIGTERM)
    assert master.wait() == 1
    hint = shlex.split(master.says("start again in the same folder: gc-master serve (.*)")[1])
    assert hint == ["--public-name", ADDRESSES["master"], *settings, "--listen", "0.0.0.0:50051", *hint[-2:]]
    new_b = here.output("gc-master", "invite", "b", "--run-dir", "run")  # with the master down
    resumed = here.serve(*hint[-2:], "--metrics-listen", "127.0.0.1:0")
    new_worker_b = there.start("gc-worker", "--join", new_b)
    resumed.says("resuming after round")
    resumed.next_with("a", "b")
    worker_b = there.start("gc-worker", "--join", b)
    assert worker_b.wait() == 2
    assert "its invitation has been revoked" in worker_b.log.splitlines()[-1]
    metrics = here.output(sys.executable, "-c", FETCH, resumed.says(r"metrics on (\S+)")[1])
    assert 'worker="b"' in metrics

    # From the other machine, as if the run folder were on a file system that both share.
    assert "the run ended after round" in there.output("gc-master", "stop", "--run-dir", master.run_dir)
    assert (resumed.wait(), worker_a.wait(), new_worker_b.wait()) == (0, 0, 0)
    report = here.start("gc-master", "report", "run")
    export = here.start("gc-master", "export", "run", "--out", "exported")
    assert (report.wait(), export.wait()) == (0, 0)

    private = master.run_dir / "access"
    assert [path for path in [private, *private.iterdir()] if stat.S_IMODE(path.stat().st_mode) & 0o077] == []
    files = {path: path.read_bytes() for path in cluster.folder.rglob("*") if path.is_file()}
    said = "".join([status, metrics, *(process.log for process in cluster.processes)]).encode()
    outside = said + b"".join(content for path, content in files.items() if path.parent != private)
    everything = said + b"".join(files.values())
    for string in (a, b, new_b):
        secret = read_invitation(string).secret
        assert not any(
            form in everything for form in (string.strip().encode(), secret, secret.hex().encode())
        )
    assert files[private / "owner.token"].strip() not in outside
    assert files[private / "ca.key"].splitlines()[2] not in outside


def test_credentials_hold_when_the_master_goes_back_to_a_checkpoint(cluster):
    task, glitch, address = "glitches:GlitchyRegression", cluster.folder / "glitch", free_address()
    settings = FOR_EVER, "train.lr=0.001", "train.checkpoint_every=25"
    master = cluster.master(*settings, task=task, listen=address, flags=["--public-name", address])
    master.says("listening on")
    folder = AccessFolder(master.run_dir)
    invited, revoked = (folder.invite(name).encode() for name in "ab")
    folder.revoke("b")
    flags = "--task", task, "--delay", "0.01,0"
    worker = cluster.run("gc-worker", "--join", invited, *flags, env={"GLITCH_FILE": glitch})

    master.next_round(lambda record: record["round"] > 30)
    (cluster.folder / "next").write_text("once")
    (cluster.folder / "next").rename(glitch)
    master.says("Going back to round")
    master.says('worker "a" joined', times=2)
    master.next_with("a")

    folder.revoke("a")
    for refused in (worker, cluster.run("gc-worker", "--join", revoked, *flags)):
        assert refused.wait() == 2
        assert "its invitation has been revoked" in refused.log.splitlines()[-1]
    assert cluster.run("gc-master", "stop", "--run-dir", "run").wait() == master.wait() == 0
    assert master.summary()["rollbacks"] == 1
