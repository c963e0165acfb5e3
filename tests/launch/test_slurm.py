"""deploy/slurm/train.sbatch on a real Slurm of one node, with its own config, state and munge key."""

import json
import os
import re
import tempfile
import time
from pathlib import Path

import pytest
from cluster import TESTS, until

pytestmark = pytest.mark.slow

SCRIPT = TESTS.parent / "deploy/slurm/train.sbatch"
CONFIG = """
ClusterName=test
SlurmctldHost=localhost(127.0.0.1)
SlurmUser=root
AuthInfo=socket={folder}/munge.socket
PluginDir={plugins}
PlugStackConfig={folder}/plugstack.conf
StateSaveLocation={folder}
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
MailProg=/bin/true
ProctrackType=proctrack/linuxproc
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
SchedulerParameters=sched_interval=1,batch_sched_delay=0
KillOnBadExit=1
PreemptType=preempt/partition_prio
PreemptMode=REQUEUE
NodeName=one NodeHostname=localhost NodeAddr=127.0.0.2 CPUs=2
PartitionName=spot Nodes=ALL Default=YES PriorityTier=1 GraceTime=600
PartitionName=urgent Nodes=ALL PriorityTier=2
"""


class Slurm:
    """The daemons, from Debian's packages. They may be installed, or only unpacked."""

    def __init__(self, machine, tool, folder):
        self.machine, self.ask = machine, machine.ask
        programs = Path(tool("sbatch")).parent
        fetched = programs.parent / "debian"  # by scripts/fetch-programs
        plugins = next(path for root in (fetched, Path("/")) for path in root.glob("usr/lib/*/slurm-wlm"))
        (folder / "slurm.conf").write_text(CONFIG.format(folder=folder, plugins=plugins))
        (folder / "munge.key").write_bytes(os.urandom(128))
        (folder / "munge.key").chmod(0o600)
        machine.env["SLURM_CONF"] = folder / "slurm.conf"
        machine.env["PATH"] += f"{os.pathsep}{programs}"
        files = [f"--{name}-file={folder}/munge.{name}" for name in ("key", "pid", "seed")]
        machine.start(tool("munged"), "--foreground", f"--socket={folder}/munge.socket", *files)
        until((folder / "munge.socket").exists, "munged")
        machine.start(tool("slurmctld-wlm"), "-D").says("Running as primary controller")
        machine.start(tool("slurmd-wlm"), "-D", "-N", "one", "-d", tool("slurmstepd-wlm"))
        until(lambda: self.ask("sinfo", "--noheader", "--partition=spot", "--format=%T") == "idle", "slurmd")

    def submit(self, *arguments, tasks=2):
        environment = f"--export=ALL,PYTHONPATH={TESTS},GRADCODE_CACHE_DIR={self.machine.folder}"
        return self.ask("sbatch", "--parsable", f"--ntasks={tasks}", environment, SCRIPT, *arguments)

    def show(self, job):
        time.sleep(0.2)  # this is polled, and each call starts processes that compete with the job
        return dict(re.findall(r"(\w+)=(\S*)", self.ask("scontrol", "show", "job", job)))

    def output(self, job):
        path = self.machine.folder / f"slurm-{job}.out"
        return path.read_text() if path.exists() else ""

    def release(self, job):
        """Wait until it is requeued, and spare it the two minutes for which Slurm then holds it back."""
        state = until(lambda: {self.show(job)["JobState"]} - {"RUNNING", "COMPLETING"}, "the requeue")
        assert state == {"PENDING"}, self.output(job)
        # slurmd refuses a job that starts again within the second in which it was ended.
        self.ask("scontrol", "update", f"JobId={job}", "StartTime=now+1")

    def ending(self, job):
        until(lambda: self.show(job)["JobState"] not in ("PENDING", "RUNNING", "COMPLETING"), "the job's end")
        shown = self.show(job)
        return [shown[key] for key in ("JobState", "ExitCode", "Restarts")]


@pytest.fixture
def slurm(machine, tool):
    with tempfile.TemporaryDirectory(prefix="slurm-", dir="/tmp", ignore_cleanup_errors=True) as folder:
        os.chmod(folder, 0o755)  # munged insists that all can reach its socket
        yield Slurm(machine, tool, Path(folder))
    for path in machine.folder.glob("slurm-*.out"):
        print(f"--- {path.name}\n{path.read_text()}")


def test_a_job_outlives_a_worker_and_resumes_after_its_warning_and_after_preemption(slurm, tmp_path):
    run_dir = tmp_path / "runs/my run"

    def configure(rounds):
        tables = f'[task]\nname = "toys:Regression"\n[train]\nrounds = {rounds}\n[cluster]\nsideline = false'
        (tmp_path / "run.toml").write_text(tables)

    def rounds(start=0):
        path = run_dir / "rounds.jsonl"
        return [json.loads(line) for line in path.read_text().split("\n")[start:-1]] if path.exists() else []

    def next_round_with(workers):
        start = len(rounds())

        def found():
            assert slurm.show(job)["JobState"] in ("PENDING", "RUNNING")
            return next((record for record in rounds(start) if len(record["workers"]) == workers), None)

        return until(found, "a round")

    configure(10**8)
    job = slurm.submit("run.toml", "runs/my run", "--task", "toys:Regression", "--delay", "0.02,0")
    first = next_round_with(2)["workers"][0]["name"]
    slurm.ask("sh", "-c", 'kill -KILL "$0"', first.rpartition("-")[2])  # a name ends with the process id
    until(lambda: "Killed" in slurm.output(job), "srun to notice")
    next_round_with(1)

    slurm.ask("scancel", "--batch", "--signal=USR1", job)  # as before the time limit
    slurm.release(job)
    stops = [len(rounds())]

    next_round_with(2)
    urgent = slurm.ask("sbatch", "--parsable", "--partition=urgent", "--ntasks=2", "--wrap=true")
    assert slurm.ending(urgent) == ["COMPLETED", "0:0", "0"]
    stops.append(len(rounds()))
    configure(stops[-1] + 5)
    slurm.release(job)

    assert slurm.ending(job) == ["COMPLETED", "0:0", "2"]
    assert re.findall(r"resuming after round (\d+)", slurm.output(job)) == list(map(str, stops))
    assert [record["round"] for record in rounds()] == list(range(1, stops[-1] + 6))
    assert (run_dir / "model.safetensors").exists()


def test_a_job_that_cannot_train_fails_and_is_not_requeued(slurm, tmp_path):
    (tmp_path / "run.toml").write_text('[task]\nname = "toys:Regression"')
    no_config = slurm.submit("missing.toml", "a", tasks=1)
    no_workers = slurm.submit("run.toml", "b", "--no-such-flag", tasks=1)
    no_time = slurm.submit("run.toml", "c", "--no-such-flag", tasks=1)
    until(lambda: "listening on" in slurm.output(no_time), "the master")
    slurm.ask("scancel", "--batch", "--signal=USR1", no_time)

    assert slurm.ending(no_config) == ["FAILED", "2:0", "0"] and "missing.toml" in slurm.output(no_config)
    assert slurm.ending(no_time) == ["FAILED", "1:0", "0"] and "no new checkpoint" in slurm.output(no_time)
    assert slurm.ending(no_workers) == ["FAILED", "1:0", "0"]
    assert "no worker is left" in slurm.output(no_workers)
