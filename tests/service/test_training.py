"""Whole runs, with real processes and real gRPC."""

import json
import os
import pty
import re
import signal
import subprocess
from functools import partial

import grpc
import pytest
import torch
from cluster import BIN, FOR_EVER, TESTS, free_address, until
from grpc_health.v1 import health_pb2, health_pb2_grpc
from local import EXACT, Local, descend
from safetensors.torch import load_model
from toys import Odd, Regression

from gradcode.tasks.digits import Digits


@pytest.mark.slow
def test_the_demo_learns_digits_sooner_than_its_fastest_worker_with_few_bytes(fresh_cluster):
    demo = fresh_cluster.run("gc-master", "demo", "--run-dir", "run")
    assert demo.wait() == 0
    summary = json.loads((fresh_cluster.folder / "run/summary.json").read_text())
    rounds = [
        json.loads(line) for line in (fresh_cluster.folder / "run/rounds.jsonl").read_text().splitlines()
    ]
    assert [record["round"] for record in rounds] == list(range(1, 301))
    for record in rounds:
        assert sum(worker["share"] for worker in record["workers"]) == pytest.approx(1)
        assert sum(worker["bits"] for worker in record["workers"]) <= 3 * len(record["workers"])
    assert summary["samples"] == sum(worker["samples"] for record in rounds for worker in record["workers"])
    samples = [summary["workers"][f"worker-{i}"]["samples"] for i in (1, 4)]
    assert samples[0] > samples[1] > 0
    assert summary["speedup"] <= summary["samples"] / samples[0]
    assert f"{summary['speedup']:.1f} times the samples a second" in demo.log and "emulate" in demo.log

    task = Digits()
    model = task.model()
    load_model(model, fresh_cluster.folder / "run/model.safetensors")
    with torch.no_grad():
        assert task.evaluate(model)["accuracy"] == summary["metrics"]["accuracy"] >= 0.95

    assert summary["bytes_up"] == sum(record["bytes_up"] for record in rounds)
    assert summary["float32_bytes"] >= 8 * (summary["bytes_up"] + summary["bytes_down"])
    assert re.search(r"worker +p +bits +share +busy +lag", demo.log)
    assert re.search(r"worker-4 .*\n(.*\n)*.*MB saved", demo.log)


@pytest.mark.slow
def test_ctrl_c_ends_the_demo_and_its_workers_and_a_terminal_gets_a_live_table(tmp_path):
    ours, theirs = pty.openpty()
    command = [
        BIN / "gc-master",
        "demo",
        "--workers",
        "2",
        "--set",
        FOR_EVER,
        "--set",
        "task.name=toys:Regression",
    ]
    environment = {**os.environ, "TERM": "xterm", "PYTHONPATH": str(TESTS)}
    with subprocess.Popen(
        command, cwd=tmp_path, env=environment, stdout=theirs, stderr=theirs, process_group=0
    ) as demo:
        os.close(theirs)
        screen = b""
        try:
            while not re.search(rb"worker-2.* ready", screen):
                screen += os.read(ours, 65536)
            os.killpg(demo.pid, signal.SIGINT)
            with pytest.raises(OSError, match="Input/output"):  # which is when the last process has let go
                while True:
                    screen += os.read(ours, 65536)
            assert demo.wait() == 1
        finally:
            demo.kill()
            os.close(ours)
    assert b"stopped by SIGINT" in screen
    assert b"Traceback" not in screen
    assert screen.rindex(b"\x1b[?25h") > screen.rindex(b"\x1b[?25l")  # the cursor is back


@pytest.mark.slow
def test_the_demos_workers_do_not_outlive_a_killed_demo(cluster):
    demo = cluster.run(
        "gc-master", "demo", "--workers", "1", "--set", FOR_EVER, "--set", "task.name=toys:Regression"
    )
    demo.says("joined")
    demo.kill()
    assert demo.wait() == -signal.SIGKILL


@pytest.mark.slow
def test_the_example_task_trains_from_its_own_folder(cluster):
    arguments = ["demo", "own_task.toml", "--workers", "2", "--run-dir", cluster.folder / "run"]
    demo = cluster.run("gc-master", *arguments, cwd=TESTS.parent / "examples", env={"PYTHONPATH": ""})
    assert demo.wait() == 0
    assert float(demo.says(r"accuracy (\S+)")[1]) >= 0.93


def test_exact_settings_give_single_process_gradient_descent(cluster):
    settings = ["train.rounds=30", "cluster.min_workers=3", "cluster.deadline=60", "coding.partitions=7"]
    master = cluster.master(*EXACT, *settings)
    workers = [cluster.worker(master.address, name) for name in "abc"]
    assert [process.wait() for process in (master, *workers)] == [0] * 4
    model = Regression().model()
    load_model(model, master.run_dir / "model.safetensors")
    expected = descend(Regression(), partial(torch.optim.SGD, lr=0.05, momentum=0.9), 30)
    torch.testing.assert_close(model.state_dict(), expected.state_dict(), atol=1e-5, rtol=0)


def test_an_awkward_model_comes_through_the_service_whole(fresh_cluster):
    master, worker = fresh_cluster.pair(
        "train.rounds=10", "train.lr=1e-3", "cluster.deadline=60", task="toys:Odd"
    )
    assert (master.wait(), worker.wait()) == (0, 0)
    model = Odd().model()
    load_model(model, master.run_dir / "model.safetensors")
    assert model.steps == 2**62 + 11
    assert max(record["bytes_down"] for record in master.rounds()[1:]) < 1000


def test_workers_come_and_go_and_the_metrics_follow(cluster):
    master = cluster.master(FOR_EVER, "cluster.deadline=10", "train.lr=1e-3")
    name = 'b "[bold]{x}\\<i>'
    cluster.worker(master.address, "a", "--delay", "0.01,0")
    master.next_with("a")
    second = cluster.worker(master.address, name)
    master.next_with("a", name)
    assert f'worker "{name}" joined' in master.log

    samples = master.metrics()
    for metric in ("latency_seconds_count", "rounds_total", "straggler_probability", "bits", "share_ratio"):
        assert {s.labels["worker"] for s in samples if s.name == f"gradcode_worker_{metric}"} == {"a", name}
    values = {(s.name.removeprefix("gradcode_"), *s.labels.values()): s.value for s in samples}
    assert (values["workers",], values["deadline_seconds",]) == (2, 10)
    for key in ("rounds_total", "round_duration_seconds_count", "train_loss"):
        assert values[key,] > 0
    assert min(values["payload_bytes_total", "up"], values["payload_bytes_total", "down"]) > 0

    with grpc.insecure_channel(master.address) as channel:
        for service in ("", "gradcode.v1.Master"):
            answer = health_pb2_grpc.HealthStub(channel).Check(health_pb2.HealthCheckRequest(service=service))
            assert answer.status == answer.SERVING

    second.signal(signal.SIGTERM)
    assert second.wait() == 0
    assert master.next_with("a")["workers"][0]["batch"] == 128
    until(lambda: not any(s.labels.get("worker") == name for s in master.metrics()))


@pytest.mark.slow
def test_a_model_beyond_grpcs_message_limit_trains_with_a_proxy_in_the_environment(fresh_cluster):
    settings = ["task.size=3000000", "train.rounds=3", "coding.codec=none", "coding.downlink_bits=32"]
    master = fresh_cluster.master(*settings, "train.max_lag=0", task="toys:Wide")
    proxies = dict.fromkeys(["http_proxy", "https_proxy", "grpc_proxy"], f"http://{free_address()}")
    worker = fresh_cluster.worker(master.address, "a", task="toys:Wide", env={**proxies, "no_proxy": ""})
    assert (master.wait(), worker.wait()) == (0, 0)
    assert all(min(r["bytes_up"], r["bytes_down"]) > 12e6 and r["loss"] for r in master.rounds())


@pytest.mark.slow
def test_a_baseline_with_error_feedback_runs_live(cluster):
    settings = ("coding.scheme=erasurehead", "coding.error_feedback=true", "coding.bits=1", "train.lr=0.0002")
    settings += ("task.hidden=300", "train.batch_size=full", "coding.downlink_bits=32", "cluster.deadline=60")
    master = cluster.master(*settings, "cluster.min_workers=2", "train.rounds=20")
    for name in ("w0", "w1"):
        cluster.worker(master.address, name)
    assert master.wait() == 0
    local = Local(Regression(hidden=300), *settings, workers=2)
    local.run(20)
    model = Regression(hidden=300).model()
    load_model(model, master.run_dir / "model.safetensors")
    torch.testing.assert_close(model.state_dict(), local.trainer.export().state_dict())
    assert master.rounds()[0]["alpha"] == {name: {str(j): 1.0 for j in range(64)} for name in ("w0", "w1")}
