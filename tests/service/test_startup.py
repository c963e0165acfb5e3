"""What the programs say when they cannot start, or cannot meet."""

import subprocess
import sys

import pytest
from cluster import free_address

pytestmark = pytest.mark.slow


def test_a_waiting_master_refuses_what_does_not_fit_and_says_why(cluster):
    (cluster.folder / "data").mkdir()
    (cluster.folder / "data/count").write_text("99")
    master = cluster.master()
    master.says(r"waiting for workers: 0 of 1")
    refused = {
        "its data set has 99 samples and the master's has 101. Check --data-root.": ["--data-root", "data"],
        'its model has parameter "0.weight" of shape [4]': ["--task", "toys:Normalised"],
    }
    workers = {
        message: cluster.worker(master.address, flags[0][2:], *flags) for message, flags in refused.items()
    }
    untrusting = cluster.worker(master.address, "c", task=None)
    second = cluster.master(listen=master.address, run="other")

    for message, worker in workers.items():
        assert worker.wait() == 2
        assert message in worker.log
        assert message in master.log
    assert untrusting.wait() == 2
    assert "--task toys:Regression" in untrusting.log
    assert second.wait() == 2
    assert f"cannot listen on {master.address}" in second.log
    assert not second.run_dir.exists()


def test_both_programs_give_up_when_told_to(cluster):
    master = cluster.master("cluster.wait_timeout=200ms", "cluster.min_workers=2")
    address = free_address()
    worker = cluster.worker(address, "a", "--connect-timeout", "500ms")
    assert (master.wait(), worker.wait()) == (1, 1)
    assert "gave up after cluster.wait_timeout (200 ms): 0 of 2" in master.log
    assert f"no master at {address}" in worker.log


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("gc-master serve absent.toml", "absent.toml: cannot be read"),
        ("gc-master serve --set train.learning_rate=1", 'Did you mean "train.lr"?'),
        ("gc-master demo --set cluster.min_workers=5", "--workers is 4"),
        ("gc-master plan --p 0.1,0.5 --total-bits 40 --partitions 4", "from 2 to 16"),
        ("gc-master serve --listen 0.0.0.0:0 --set task.name=absent", "beyond loopback"),
        ("gc-worker --master localhost", "is not HOST:PORT"),
        ("gc-worker --master 127.0.0.1:1 --delay 1", "is not SHIFT,MEAN"),
        ("gc-worker --master 127.0.0.1:1 --name a\x1bb", "control characters"),
    ],
)
def test_bad_input_gets_one_line_and_exit_code_2(fresh_cluster, command, message):
    process = fresh_cluster.run(*command.split(" "))
    assert process.wait() == 2
    assert message in process.log
    assert process.log.count("\n") == 1


@pytest.mark.parametrize(
    "command", ["master --help", "worker --help", "master plan --p 0.1,0.5 --total-bits 6 --partitions 4"]
)
def test_help_and_plan_do_without_torch(command, tmp_path):
    module, *arguments = command.split()
    ran = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", f"gradcode.cli.{module}_main", *arguments],
        cwd=tmp_path,
        capture_output=True,
        text=True,
        check=True,
    )
    assert " typer\n" in ran.stderr
    assert " torch\n" not in ran.stderr
