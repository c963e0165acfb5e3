"""The master is stopped, killed, doubled and damaged, and nothing is lost."""

import os
import signal
from functools import partial

import grpc
import pytest
import torch
from cluster import FOR_EVER, free_address, until
from grpc_health.v1 import health_pb2, health_pb2_grpc
from local import EXACT, descend
from puppet import Puppet
from relay import Relay
from safetensors.torch import load_model
from toys import Regression

pytestmark = pytest.mark.slow


def newest_checkpoint(master):
    return max((master.run_dir / "checkpoints").glob("round-*[0-9]"))


def test_a_run_ends_as_if_uninterrupted_after_sigterm_sigkill_damage_and_more_rounds(cluster):
    settings = [*EXACT, "cluster.deadline=60", "coding.partitions=3", "train.checkpoint_every=10"]
    settings += ["train.optimizer=adam", "train.lr=0.01", "train.schedule=1/sqrt(t)"]
    master = cluster.master(*settings, FOR_EVER)
    with Relay(
        master.address
    ) as link:  # the same name for the workers, and a new address behind it each time
        workers = [cluster.worker(link.address, name, "--delay", "0.02,0") for name in "ab"]

        def restart(*more):
            master = cluster.master(*settings, *more)
            link.target = master.address
            return master, int(master.says(r"resuming after round (\d+)")[1])

        master.next_with("a", "b")
        rival = cluster.master(*settings)
        assert rival.wait() == 2
        assert "another master is using run" in rival.log

        master.signal(signal.SIGTERM)
        assert master.wait() == 1
        before = master.rounds()
        master, resumed = restart(FOR_EVER)
        assert resumed == len(before)

        until(lambda: newest_checkpoint(master).name > f"round-{resumed + 20:08}")
        master.kill()
        newest = newest_checkpoint(master)
        with (newest / "tensors.safetensors").open("r+b") as file:
            file.seek(-1, os.SEEK_END)
            last = file.read(1)
            file.seek(-1, os.SEEK_END)
            file.write(bytes([last[0] ^ 1]))
        total = len(master.rounds()) + 10
        master, resumed = restart(f"train.rounds={total}", "cluster.min_workers=2")
        assert f"{newest.name} is DAMAGED" in master.log
        assert len(before) < resumed < int(newest.name[6:])
        assert [process.wait() for process in (master, *workers)] == [0, 0, 0]

    # With no settings but these, it takes the rest from the folder.
    address, total = free_address(), total + 7
    changes = ("--set", f"train.rounds={total}", "--set", "cluster.min_workers=1")
    more = cluster.run("gc-master", "serve", "--listen", address, "--run-dir", "run", *changes)
    assert (cluster.worker(address, "a").wait(), more.wait()) == (0, 0)

    rounds = master.rounds()
    assert [record["round"] for record in rounds] == list(range(1, total + 1))
    assert rounds[: len(before)] == before
    assert master.summary()["bytes_up"] == sum(record["bytes_up"] for record in rounds)
    assert len(list((master.run_dir / "checkpoints").glob("round-*[0-9]"))) == 3
    assert newest.with_suffix(".damaged").exists()

    def decay(model, stepper, t):
        stepper.param_groups[0]["lr"] = 0.01 / t**0.5

    model = Regression().model()
    load_model(model, master.run_dir / "model.safetensors")
    expected = descend(Regression(), partial(torch.optim.Adam), total, before_step=decay)
    torch.testing.assert_close(model.state_dict(), expected.state_dict(), atol=1e-4, rtol=0)


def test_an_upload_meant_for_the_previous_master_never_counts(cluster):
    first = cluster.master(FOR_EVER, "cluster.deadline=60")
    with Puppet(first.address).join() as puppet:
        puppet.send(upload=puppet.upload(puppet.assignment()))
        stale = puppet.upload(puppet.assignment())
        stale.header.loss = 111
        first.signal(signal.SIGINT)
        assert first.wait() == 1
    assert "To go on from round 2" in first.log

    second = cluster.master(FOR_EVER, "cluster.deadline=60")
    with Puppet(second.address) as puppet:
        puppet.send(upload=stale)
        puppet.join().send(upload=stale)
        fresh = puppet.upload(puppet.assignment())
        assert fresh.round == stale.round == 2
        puppet.send(upload=fresh)
        assert until(lambda: second.rounds()[1:])[0]["loss"] == fresh.header.loss


def test_a_checkpoint_that_cannot_be_written_is_reported_and_retried(cluster):
    (cluster.folder / "run").mkdir()
    obstacle = cluster.folder / "run/checkpoints"
    obstacle.touch()
    master, _ = cluster.pair(FOR_EVER, "train.checkpoint_every=5", "train.lr=1e-3")
    master.says("cannot write a checkpoint")
    master.next_round()
    obstacle.unlink()
    master.says("checkpoints are being written again")
    assert newest_checkpoint(master)


def test_a_blow_up_leaves_the_good_checkpoints_and_the_finished_model(cluster):
    good, _ = cluster.pair("train.rounds=20", "train.checkpoint_every=10")
    assert good.wait() == 0
    model = (good.run_dir / "model.safetensors").read_bytes()
    bad, _ = cluster.pair(
        "train.rounds=99", "train.checkpoint_every=10", "train.lr=1e25", "cluster.max_empty_rounds=12"
    )
    assert bad.wait() == 1
    assert "non-finite" in bad.log
    assert "A resume goes on from round 21." in bad.log
    assert newest_checkpoint(bad).name == "round-00000020"
    assert (good.run_dir / "model.safetensors").read_bytes() == model
    assert good.summary()["metrics"]


def test_while_a_step_hangs_health_answers_and_a_second_signal_ends_the_master(cluster):
    master, _ = cluster.pair(task="toys:Stuck")
    master.says("stuck\n")
    with grpc.insecure_channel(master.address) as channel:
        assert (
            health_pb2_grpc.HealthStub(channel).Check(health_pb2.HealthCheckRequest(), timeout=30).status == 1
        )
    master.signal(signal.SIGTERM)
    master.says("Another signal ends the master")
    until(lambda: master.signal(signal.SIGTERM) or master.popen.poll() is not None)
    assert master.wait() == 1


def test_a_signal_after_all_is_saved_is_no_failure(cluster):
    master = cluster.master("train.rounds=3")
    cluster.worker(master.address, "a")
    master.says("saved in")  # the farewells take a second more
    master.signal(signal.SIGTERM)
    assert master.wait() == 0


@pytest.mark.parametrize(
    "program", ["gc-master serve --listen 127.0.0.1:0", "gc-worker --master 127.0.0.1:1"]
)
def test_sigterm_is_obeyed_while_torch_is_being_imported(fresh_cluster, program):
    """By a handler of our own: process 1 of a container has no default one."""
    process = fresh_cluster.run(*program.split(), env={"PYTHONPROFILEIMPORTTIME": "1"})
    process.says(r" torch\.")
    process.signal(signal.SIGTERM)
    assert process.wait() == (1 if "master serve" in program else 0)
    assert "Traceback" not in process.log
