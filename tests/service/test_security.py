"""TLS, client certificates and the token, with real handshakes on loopback."""

import asyncio
import signal
import stat
from datetime import UTC, datetime, timedelta

import grpc
import pytest
from cluster import FOR_EVER, Cluster
from cryptography.hazmat.primitives import serialization
from grpc_health.v1 import health_pb2, health_pb2_grpc

from gradcode.cli.certs import certs_command
from gradcode.common.errors import InputError
from gradcode.transport import certificates
from gradcode.transport.access import check_exposure
from gradcode.transport.credentials import Credentials, key_to_pem, load_credentials, read_key, to_pem
from gradcode.transport.diagnosis import failed_tls
from gradcode.transport.remote import Remote

pytestmark = pytest.mark.slow

OWN = "--tls-cert certs/master.pem --tls-key certs/master.key"
CLIENT = "--tls-cert certs/worker.pem --tls-key certs/worker.key"
CA, TOKEN = "--tls-ca certs/ca.pem", "--token-file certs/token"
SERVING = {"token": f"{OWN} {TOKEN}", "mutual": f"{OWN} --tls-client-ca certs/ca.pem", "plain": TOKEN}


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """Two unrelated authorities, and a master for each way of letting callers in."""
    site = Cluster(tmp_path_factory.mktemp("security"))
    assert site.run("gc-master", "certs", "--host", "master.test").wait() == 0
    certs_command(out=site.folder / "other")
    site.token = (site.folder / "certs/token").read_text().strip()
    site.masters = {kind: site.master(run=kind, flags=flags.split()) for kind, flags in SERVING.items()}
    yield site
    site.close()


@pytest.mark.parametrize(
    ("kind", "flags"), [("token", f"{CA} --tls-server-name master.test"), ("mutual", f"{CA} {CLIENT}")]
)
def test_a_secured_run_trains_and_the_token_is_nowhere_to_be_found(site, kind, flags):
    settings = [FOR_EVER, "train.checkpoint_every=2", "train.lr=1e-3"]
    master = site.master(*settings, run=f"{kind}-run", flags=SERVING[kind].split())
    env = {"GRADCODE_TOKEN": site.token}
    worker = site.worker(master.address, "a", "--delay", "0.02,0", *flags.split(), env=env)
    master.next_round(lambda record: record["round"] > 10 and record["loss"])
    status = site.run("gc-master", "status", "--master", master.address, *flags.split(), env=env)
    assert status.wait() == 0
    worker.kill()
    metrics = str(master.metrics())
    master.signal(signal.SIGTERM)
    master.wait()
    saved = b"".join(path.read_bytes() for path in master.run_dir.rglob("*") if path.is_file())
    assert b"checksum" in saved
    assert site.token.encode() not in saved
    assert site.token not in master.log + worker.log + status.log + metrics


@pytest.mark.parametrize("program", ["gc-worker", "gc-master status"])
@pytest.mark.parametrize(
    ("kind", "flags", "message"),
    [
        ("token", CA, "there is no token"),
        ("token", f"{CA} --token-file other/token", "the token is wrong"),
        ("token", TOKEN, "it uses TLS. Give --tls-ca"),
        ("token", f"--tls-ca other/ca.pem {TOKEN}", "its certificate cannot be trusted"),
        ("token", f"{CA} {TOKEN} --tls-server-name other.test", 'its certificate is not for "other.test"'),
        ("mutual", CA, "it wants a client certificate"),
        ("mutual", f"{CA} {CLIENT.replace('certs/', 'other/')}", "does not accept this --tls-cert"),
        ("plain", f"{CA} {TOKEN}", "it does not use TLS"),
    ],
)
def test_a_stranger_is_told_the_cause_and_does_not_keep_trying(site, program, kind, flags, message):
    caller = site.run(*program.split(), "--master", site.masters[kind].address, *flags.split())
    assert caller.wait() == 2
    assert message in caller.log.splitlines()[-1]


def test_the_diagnosis_does_not_blame_a_good_certificate(site):
    certs, (host, port) = site.folder / "certs", site.masters["mutual"].address.split(":")
    own = load_credentials(None, certs / "worker.pem", certs / "worker.key", certs / "ca.pem")
    assert failed_tls((host, int(port)), host, own) is None


def test_health_alone_needs_no_token(site):
    async def ask():
        remote = Remote(
            site.masters["token"].address, load_credentials(None, None, None, site.folder / "certs/ca.pem")
        )
        async with remote.channel() as channel:
            health = await health_pb2_grpc.HealthStub(channel).Check(health_pb2.HealthCheckRequest())
            other = channel.unary_unary("/gradcode.v1.Master/AddedLater")(b"")
            return health.status, await other.code()

    assert asyncio.run(ask()) == (health_pb2.HealthCheckResponse.SERVING, grpc.StatusCode.UNAUTHENTICATED)


TLS = {"certificate": b"c", "key": b"k"}


@pytest.mark.parametrize("listen", ["0.0.0.0:1", "[::]:1", "master.test:1", "localhost.test:1"])
def test_beyond_loopback_takes_tls_and_a_way_to_tell_who_calls(listen):
    for weak in (Credentials(), Credentials("token"), Credentials(**TLS)):
        with pytest.raises(InputError, match="--insecure"):
            check_exposure(listen, weak, insecure=False)
        check_exposure(listen, weak, insecure=True)
    for strong in (Credentials("token", **TLS), Credentials(**TLS, authority=b"a")):
        check_exposure(listen, strong, insecure=False)


def test_the_token_does_not_leave_the_machine_in_the_clear():
    with pytest.raises(InputError, match="in the clear"):
        Remote("master.test:1", Credentials("token"))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_tokens_and_pem_files_work_as_windows_saves_them(site, tmp_path, encoding):
    clean = [site.folder / "certs" / name for name in ("token", "worker.pem", "worker.key", "ca.pem")]
    for path in clean:
        (tmp_path / path.name).write_text(path.read_text(), encoding=encoding, newline="\r\n")
    assert load_credentials(*(tmp_path / path.name for path in clean)) == load_credentials(*clean)


def test_faulty_credentials_are_named_before_any_connection(site, tmp_path, monkeypatch):
    certs, locked, empty = site.folder / "certs", tmp_path / "locked.key", tmp_path / "empty"
    empty.write_text(" \n")
    passphrase = serialization.BestAvailableEncryption(b"secret")
    key = read_key(certs / "worker.key", "")
    locked.write_bytes(
        key.private_bytes(serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, passphrase)
    )

    class LastYear(datetime):
        now = staticmethod(lambda _: datetime.now(UTC) - timedelta(days=365))

    monkeypatch.setattr(certificates, "datetime", LastYear)
    old = certificates.new_authority(days=1)
    (tmp_path / "old.pem").write_bytes(to_pem(old.certificate))
    (tmp_path / "old.key").write_bytes(key_to_pem(old.key))

    for arguments, message in [
        ((empty, None, None, None), "is empty"),
        ((certs / "ca.pem", None, None, None), "must be one line"),
        ((None, certs / "worker.pem", None, None), "go together"),
        ((None, certs / "worker.pem", certs / "master.key", None), "is not the key of"),
        ((None, certs / "worker.pem", locked, None), "has a passphrase"),
        ((None, tmp_path / "old.pem", tmp_path / "old.key", None), "is valid only from"),
        ((None, None, None, certs / "ca.key"), "no readable PEM certificate"),
        ((None, None, None, tmp_path / "absent"), "No such file"),
    ]:
        with pytest.raises(InputError, match=message):
            load_credentials(*arguments)


def test_certs_keeps_secrets_private_and_adds_without_overwriting(tmp_path):
    certs_command(["master.test"], out=tmp_path)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    assert {p.name for p in before if stat.S_IMODE(p.stat().st_mode) & 0o077 and p.suffix != ".pem"} == set()
    with pytest.raises(InputError, match=r"already has master\.pem"):
        certs_command(["other.test"], out=tmp_path)
    with pytest.raises(InputError, match="plain file name"):
        certs_command(workers=["../eu"], out=tmp_path)
    certs_command(["master.test"], ["eu-2"], out=tmp_path)
    assert {path.name for path in tmp_path.iterdir() if path not in before} == {"eu-2.pem", "eu-2.key"}
    assert {path: path.read_bytes() for path in before} == before
