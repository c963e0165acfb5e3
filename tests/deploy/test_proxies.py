"""A run through a real nginx and a real Traefik, with the files of deploy/."""

import pytest
from cluster import FOR_EVER, free_address, until
from proxies import Nginx, Traefik

from gradcode.server.access_folder import AccessFolder

pytestmark = pytest.mark.slow

BODY_LIMIT = 2**20  # nginx's, by default. Traefik has none
TRUST = "--tls-ca", "certs/ca.pem"
TOKEN = "--token-file", "certs/token"


@pytest.fixture
def certs(cluster):
    assert cluster.run("gc-master", "certs").wait() == 0
    return cluster.folder / "certs"


def test_proxies_that_end_tls_carry_long_streams_and_may_be_restarted(cluster, tool, certs):
    address, task, size = free_address(), "toys:Wide", 400_000

    def uploaded(name):
        answers = [w for record in master.rounds() for w in record["workers"] if w["name"] == name]
        return sum(size * answer["bits"] / 8 for answer in answers if answer["on_time"])

    with (
        Nginx(tool("nginx"), cluster.folder, address, certs) as nginx,
        Traefik(tool("traefik"), cluster.folder, address, certs) as traefik,
    ):
        proxies = {"nginx": nginx, "traefik": traefik}
        settings = FOR_EVER, "train.lr=1e-3", f"task.size={size}"
        master = cluster.master(*settings, task=task, listen=address, flags=TOKEN)
        for name, proxy in proxies.items():
            cluster.worker(proxy.address, name, *TRUST, *TOKEN, task=task)
        until(lambda: min(map(uploaded, proxies)) > 3 * BODY_LIMIT or '" left' in master.log, "uploads")
        assert '" left' not in master.log  # so each has had one stream

        for name, proxy in proxies.items():
            proxy.kill()
            master.says(f'worker "{name}" left')
            proxy.start()
            master.says(f'worker "{name}" joined', 2)
        master.next_with(*proxies)


@pytest.mark.parametrize("kind", [Nginx, Traefik])
def test_a_worker_behind_a_proxy_outlives_its_master_until_one_refuses_it(cluster, tool, certs, kind):
    address = free_address()
    with kind(tool(kind.__name__.lower()), cluster.folder, address, certs) as proxy:
        # It waits for a second worker, so the stream is silent when it is killed.
        master = cluster.master(FOR_EVER, "cluster.min_workers=2", listen=address)
        worker = cluster.worker(proxy.address, "a", *TRUST)
        until(lambda: [each["state"] for each in master.status()["workers"]] == ["ready"], "the worker")
        master.kill()
        worker.says("lost the master")
        master = cluster.master(FOR_EVER, "cluster.min_workers=1", listen=address)
        master.next_with("a")

        # The mark by which a worker tells its master's refusal from a proxy's answer gets through.
        master.kill()
        cluster.master(FOR_EVER, listen=address, flags=TOKEN)
        assert worker.wait() == 2
        assert "there is no token" in worker.log.splitlines()[-1]


def test_invited_workers_join_through_proxies_that_pass_tls_on(cluster, tool, certs):
    address = free_address()
    (cluster.folder / "ending").mkdir()

    def join(name, *flags):
        string = AccessFolder(master.run_dir).invite(name).encode()
        return cluster.run("gc-worker", "--join", string, "--task", "toys:Regression", *flags)

    with (
        Nginx(tool("nginx"), cluster.folder, address) as nginx,
        Traefik(tool("traefik"), cluster.folder, address) as traefik,
        Nginx(tool("nginx"), cluster.folder / "ending", address, certs) as ending_tls,
    ):
        master = cluster.master(FOR_EVER, listen=address, flags=["--public-name", nginx.address])
        master.says("listening on")
        workers = join("nginx"), join("traefik", "--master", traefik.address)
        misled = join("misled", "--master", ending_tls.address)
        assert misled.wait() == 2
        assert "a proxy that ends TLS" in misled.log.splitlines()[-1]
        master.next_with("nginx", "traefik")

        for name, proxy in {"nginx": nginx, "traefik": traefik}.items():
            proxy.kill()
            master.says(f'worker "{name}" left')
            proxy.start()
        master.next_with("nginx", "traefik")

        stop = cluster.run("gc-master", "stop", "--run-dir", "run", "--master", traefik.address)
        assert [process.wait() for process in (stop, master, *workers)] == [0, 0, 0, 0]
