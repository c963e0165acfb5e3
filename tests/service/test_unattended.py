"""What must not end a run that nobody watches."""

import shlex
import signal
from concurrent.futures import ThreadPoolExecutor

import grpc
import pytest
from cluster import FOR_EVER, Master, free_address, until

pytestmark = pytest.mark.slow


class Proxy(grpc.GenericRpcHandler):
    """It answers as a proxy does whose master is away, with another status each time."""

    CODES = ("UNIMPLEMENTED", "UNAUTHENTICATED", "RESOURCE_EXHAUSTED", "FAILED_PRECONDITION")

    def __init__(self):
        self.calls = 0

    def service(self, details):
        code, self.calls = grpc.StatusCode[self.CODES[self.calls % len(self.CODES)]], self.calls + 1
        return grpc.stream_stream_rpc_method_handler(lambda _, context: context.abort(code, "no upstream"))


def test_a_worker_outlasts_a_proxys_answers_but_not_its_masters_refusal(cluster):
    first, worker = cluster.pair(FOR_EVER, "train.lr=1e-3")
    address = first.address
    first.next_with("a")
    first.kill()
    proxy = Proxy()
    server = grpc.server(ThreadPoolExecutor(2), handlers=[proxy])
    server.add_insecure_port(address)
    server.start()
    until(lambda: proxy.calls > len(Proxy.CODES) or worker.popen.poll() is not None)
    server.stop(0).wait()
    assert worker.popen.poll() is None

    second = cluster.master(FOR_EVER, "train.lr=1e-3", listen=address)
    second.says('worker "a" joined')
    second.kill()
    cluster.master(FOR_EVER, listen=address, run="other", env={"GRADCODE_TOKEN": "another-token-0123456789"})
    assert worker.wait() == 2
    assert "token" in worker.log.splitlines()[-1]


def test_the_hint_resumes_a_secure_run_that_its_workers_come_back_to(cluster):
    assert cluster.run("gc-master", "certs").wait() == 0
    token = {"GRADCODE_TOKEN": (cluster.folder / "certs/token").read_text().strip()}
    tls = "--tls-cert", "certs/master.pem", "--tls-key", "certs/master.key"
    first = cluster.master(FOR_EVER, "train.lr=1e-3", flags=tls, env=token)
    cluster.worker(first.address, "a", "--tls-ca", "certs/ca.pem", env=token)
    first.next_with("a")
    first.signal(signal.SIGTERM)
    assert first.wait() == 1
    assert token["GRADCODE_TOKEN"] not in first.log

    _, *words = shlex.split(first.says("with the same GRADCODE_TOKEN: (.*)")[1])
    second = Master([*cluster.master_program, *words], cluster.folder, token, first.run_dir)
    cluster.processes.append(second)
    second.says("resuming after round")
    second.next_with("a")


def test_slow_rounds_are_saved_by_the_clock(cluster):
    settings = FOR_EVER, "train.lr=1e-3", "train.checkpoint_every=1000000", "train.checkpoint_seconds=0.5"
    master, _ = cluster.pair(*settings, flags=["--delay", "0.1,0"])
    until(lambda: len(list(master.run_dir.glob("checkpoints/round-*"))) >= 2, "two checkpoints")


def test_a_worker_whose_device_is_lost_exits_to_be_restarted(cluster):
    address = free_address()
    master = cluster.master(FOR_EVER, "train.lr=1e-3", task="toys:LosesItsDevice", listen=address)
    worker = cluster.worker(address, "a", task="toys:LosesItsDevice")
    master.next_with("a")
    (cluster.folder / "lose").touch()
    assert worker.wait() == 1
    assert "no longer works, so this worker must be started again" in worker.log
    assert "illegal memory access" in worker.log
