"""Invitations in a run folder, and whom a master lets in by them. The calls are real ones, over TLS."""

import asyncio
import shutil
from concurrent.futures import ThreadPoolExecutor
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import replace

import grpc
import pytest
from cluster import PATIENCE

from gradcode.cli import invite
from gradcode.cli.invite import invite_command
from gradcode.common.errors import InputError
from gradcode.proto import gradcode_pb2 as pb
from gradcode.proto.gradcode_pb2_grpc import MasterStub
from gradcode.server import access_check
from gradcode.server.access_folder import AccessFolder
from gradcode.server.run_folder import RunFolder
from gradcode.server.serve import ServeOptions, _listen
from gradcode.training.config_file import load_config
from gradcode.transport.access import check_beside_invitations
from gradcode.transport.credentials import Credentials, load_credentials
from gradcode.transport.invitation import read_invitation
from gradcode.transport.options import PROTOCOL
from gradcode.transport.public_name import choose_public_name
from gradcode.transport.remote import Remote, pinned_remote

SHARED = "a-shared-token-0123456789"


def new_folder(path, name="master.test"):
    folder = AccessFolder(path)
    folder.make_keys()
    folder.save_public_name(choose_public_name(name, None))
    return folder


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(access_check, "REREAD_SECONDS", 0.01)
    monkeypatch.setattr(invite, "start_logging", lambda: None)
    return new_folder(tmp_path / "run")


class Port:
    """The port of a master with local data, which keeps the workers that it lets in waiting in its survey."""

    def __init__(self, service, address, channels):
        self.service, self.address, self._channels = service, address, channels

    async def join(self, remote, name):
        channel = await self._channels.enter_async_context(remote.channel())
        hello = pb.Hello(protocol=PROTOCOL, name=name, holds_shards=True)
        call = MasterStub(channel).Join(metadata=remote.metadata, timeout=PATIENCE)
        try:
            await call.write(pb.FromWorker(hello=hello))
        except (grpc.RpcError, asyncio.InvalidStateError):
            return call  # it is refused already
        await call.initial_metadata()
        return call

    async def holds(self, *names):
        async with asyncio.timeout(PATIENCE):
            while self.service.surveyor.names != list(names):
                await asyncio.sleep(0.002)


@asynccontextmanager
async def serving(folder, token=None):
    public = folder.public_name_to_serve(None, "127.0.0.1:0")
    options = ServeOptions(public.listen, None, folder.run, Credentials(token), public_name=public)
    config = load_config(None, ["cluster.data=local", "task.name=classification"])
    service, server, address, _ = await _listen(config, options, RunFolder(folder.run))
    following = asyncio.create_task(service.access.follow_invitations())
    try:
        async with AsyncExitStack() as channels:
            yield Port(service, address, channels)
    finally:
        following.cancel()
        await server.stop(0)


def stop(remote):
    return remote.call(lambda stub: stub.Stop(pb.StopRequest(), metadata=remote.metadata))


async def refusal(remote):
    """Of a call that sends no message, so that no write can race with it."""
    async with remote.channel() as channel:
        call = MasterStub(channel).Join(metadata=remote.metadata, timeout=PATIENCE)
        return await call.code(), await call.details()


def test_an_invitation_is_good_for_one_name_until_it_is_replaced_or_revoked(folder):
    async def scenario():
        async with serving(folder) as port:
            a, b = (folder.invite(name).remote(port.address) for name in "ab")
            first, _ = await port.join(a, "a"), await port.join(b, "b")
            await port.holds("a", "b")
            for name in ("b", "uninvited"):
                assert 'its invitation is for the name "a"' in await (await port.join(a, name)).details()
            with pytest.raises(InputError, match="only for joining"):
                await stop(a)

            again = folder.invite("a").remote(port.address)
            assert "revoked or replaced" in await first.details()
            second = await port.join(again, "a")
            await port.holds("a", "b")
            folder.revoke("a")
            assert "revoked or replaced" in await second.details()
            for remote in (a, again):
                assert "revoked or replaced" in (await refusal(remote))[1]
            await port.holds("b")

    asyncio.run(scenario())


def test_a_shared_token_works_beside_invitations_but_takes_no_invited_name(folder):
    async def scenario():
        folder.invite("a")
        folder.revoke("a")
        async with serving(folder, SHARED) as port:
            trust = load_credentials(None, None, None, folder.run / "access/ca.pem")
            shared, wrong, none = (
                Remote(port.address, replace(trust, token=token), server_name="master.test")
                for token in (SHARED, SHARED[1:], None)
            )
            assert "kept for an invited worker" in await (await port.join(shared, "a")).details()
            _call = await port.join(shared, "b")
            await port.holds("b")
            assert "has not begun" in (await stop(shared)).error
            assert "the token is wrong" in (await refusal(wrong))[1]
            assert "there is no token" in (await refusal(none))[1]

    asyncio.run(scenario())


def test_a_damaged_file_shuts_out_the_workers_for_as_long_as_it_lasts_but_not_the_owner(folder):
    path = folder.run / "access/invitations.json"

    async def scenario():
        async with serving(folder) as port:
            a = folder.invite("a").remote(port.address)
            call, good = await port.join(a, "a"), path.read_bytes()
            await port.holds("a")
            path.write_bytes(good[:-9])
            assert await call.code() == (await refusal(a))[0] == grpc.StatusCode.UNAVAILABLE
            for command in (folder.invite, folder.revoke):
                with pytest.raises(InputError, match=r"invitations\.json is damaged"):
                    command("a")
            owner = pinned_remote(
                "master.test:1", folder.authority_key(), folder.owner_token(), via=port.address
            )
            assert "has not begun" in (await stop(owner)).error
            path.write_bytes(good)
            call = await port.join(a, "a")
            await port.holds("a")

    asyncio.run(scenario())


def test_an_invitation_trusts_no_other_runs_master(folder, tmp_path):
    async def scenario():
        async with serving(folder) as port:
            with pytest.raises(InputError, match="does not have this run's certificate"):
                await stop(new_folder(tmp_path / "other").invite("a").remote(port.address))

    asyncio.run(scenario())


@pytest.mark.parametrize(
    "name", ["invitations.json", "owner.token", "ca.key", "ca.pem", "../public-name.json"]
)
@pytest.mark.parametrize("content", ["", '{"a": 1}'])
def test_a_master_does_not_start_on_a_damaged_file(folder, name, content):
    async def scenario():
        async with serving(folder):
            pass

    (folder.run / "access" / name).write_text(content)
    with pytest.raises(InputError, match=name.removeprefix("../")):
        asyncio.run(scenario())


def test_a_resume_keeps_its_address_and_never_falls_back_to_plaintext(folder, tmp_path):
    folder.save_public_name(folder.public_name_to_serve("new.test:443", "127.0.0.1:7"))
    for given in (None, "new.test:443"):
        kept = folder.public_name_to_serve(given, None)
        assert (kept.address, kept.listen) == ("new.test:443", "127.0.0.1:7")
        assert kept.hosts == ("master.test", "new.test")
    for lost in ("access", "public-name.json"):
        copy = shutil.copytree(folder.run, tmp_path / f"no-{lost}", ignore=shutil.ignore_patterns(lost))
        with pytest.raises(InputError, match=f"{lost} is lost"):
            AccessFolder(copy).public_name_to_serve(None, None)
    assert AccessFolder(tmp_path / "plain").public_name_to_serve(None, None) is None
    with pytest.raises(InputError, match="makes its own certificates"):
        check_beside_invitations(Credentials(certificate=b"c", key=b"k"))


def test_a_folder_that_came_out_of_an_archive_is_made_private_again(folder):
    (folder.run / "access").chmod(0o755)
    folder.keep_private()
    assert (folder.run / "access").stat().st_mode & 0o777 == 0o700


def test_commands_at_the_same_time_lose_nothing(tmp_path):
    def invite_to_a_new_run(name):
        return new_folder(tmp_path).invite(name)

    with ThreadPoolExecutor(8) as pool:
        invitations = list(pool.map(invite_to_a_new_run, "abcdefgh"))
    folder = AccessFolder(tmp_path)
    assert {each.authority_key for each in invitations} == {folder.authority_key()}
    assert sorted(folder.invitations()) == list("abcdefgh")
    assert (tmp_path / "access/invitations.json").stat().st_mode & 0o777 == 0o600


def test_invite_and_revoke_name_what_is_wrong(folder, tmp_path, capsys):
    invite_command("eu-1", tmp_path / "new", "new.test")  # before any master
    assert read_invitation(capsys.readouterr().out).address == "new.test:50051"
    with pytest.raises(InputError, match=r'never invited to this run\. Did you mean "eu-1"'):
        AccessFolder(tmp_path / "new").revoke("eu1")
    with pytest.raises(InputError, match=r"public name is master\.test:50051"):
        invite_command("a", folder.run, "other.test")
    with pytest.raises(InputError, match="control characters"):
        invite_command("a\n", folder.run)
    (tmp_path / "rounds.jsonl").touch()
    for public_name in (None, "new.test"):
        with pytest.raises(InputError, match="holds no run with a public name"):
            invite_command("a", tmp_path, public_name)
