"""Callers that break the protocol or its limits. One master serves them all, and must outlive them all."""

import contextlib
import socket
import struct

import grpc
import pytest
from cluster import FOR_EVER, PATIENCE, Cluster, until
from grpc import StatusCode
from puppet import Puppet

from gradcode.proto import gradcode_pb2 as pb
from gradcode.transport.options import MAX_MESSAGE

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def master(tmp_path_factory):
    cluster = Cluster(tmp_path_factory.mktemp("bad-input"))
    settings = ["cluster.deadline=60", "cluster.max_workers=3", "cluster.join_timeout=8", "train.lr=1e-3"]
    master = cluster.master(FOR_EVER, "task.hidden=200", *settings)  # large enough to get updates
    master.says("waiting for workers")
    yield master
    cluster.close()
    assert "Traceback" not in master.log


@pytest.fixture(autouse=True)
def _alone(master):
    until(lambda: all(worker["state"] == "left" for worker in master.status()["workers"]))


def outcome(master, number):
    return until(lambda: master.rounds()[number - 1 :])[0]["workers"][0]["outcome"]


def changed(upload, **fields):
    header = pb.Upload.Header()
    header.CopyFrom(upload.header)
    for name, value in fields.pop("header", {}).items():
        header.ClearField(name)
        header.MergeFrom(pb.Upload.Header(**{name: value}))
    return pb.Upload(**{"header": header, "data": upload.data, "round": upload.round, **fields})


def patched(upload, offset, data):
    return changed(upload, data=upload.data[:offset] + data + upload.data[offset + len(data) :])


def rest(upload, start, end=None):
    return pb.Upload(offset=start, data=upload.data[start:end], round=upload.round)


FAULTS = {
    "too long": (lambda u: [changed(u, data=u.data + b"x")], "invalid"),
    "too short": (
        lambda u: [changed(u, data=u.data[:-1], header={"sizes": [len(u.data) - 1, 0]})],
        "invalid",
    ),
    "a giant size": (lambda u: [changed(u, header={"sizes": [2**62, 0]})], "invalid"),
    "giant buffers": (lambda u: [changed(u, header={"sizes": [len(u.data), 2**62]})], "invalid"),
    "no sizes": (lambda u: [changed(u, header={"sizes": []})], "invalid"),
    "another width": (lambda u: [patched(u, 3, b"\x02")], "invalid"),
    "another dimension": (lambda u: [patched(u, 8, struct.pack("<Q", 2**50))], "invalid"),
    "no header": (lambda u: [rest(u, 0)], "invalid"),
    "swapped chunks": (lambda u: [changed(u, data=u.data[:10]), rest(u, 20), rest(u, 10, 20)], "invalid"),
    "a repeated chunk": (lambda u: [changed(u, data=u.data[:10]), rest(u, 10, 20), rest(u, 10)], "invalid"),
    "wrong flags": (lambda u: [changed(u, header={"used": bytes(99)})], "invalid"),
    "a NaN scale": (lambda u: [patched(u, 24, struct.pack("<f", float("nan")))], "non_finite"),
    "an infinite loss": (lambda u: [changed(u, header={"loss": float("inf")})], "non_finite"),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_bad_upload_is_dropped_and_the_next_one_counts(master, fault):
    damage, expected = FAULTS[fault]
    with Puppet(master.address, fault).join() as puppet:
        bad = puppet.assignment()
        for chunk in damage(puppet.upload(bad)):
            puppet.send(upload=chunk)
        good = puppet.assignment()
        puppet.send(upload=puppet.upload(good))
        assert [outcome(master, bad.round), outcome(master, good.round)] == [expected, "on_time"]
        assert master.rounds()[bad.round - 1]["loss"] is None
        master.says(f'worker "{fault}" .* in round {bad.round}: ')


def test_uploads_for_other_rounds_and_repeats_never_count(master):
    with Puppet(master.address).join() as puppet:
        first = puppet.assignment()
        upload = puppet.upload(first)
        for number in (first.round + 1, first.round - 1, 2**64 - 1):
            puppet.send(upload=changed(upload, round=number, header={"loss": 111}))
        puppet.send(upload=changed(upload, header={"loss": 222, "compute_seconds": float("nan")}))
        puppet.send(upload=changed(upload, header={"loss": 333}))
        puppet.send(upload=changed(puppet.upload(puppet.assignment()), header={"loss": 444}))
        outcome(master, first.round + 1)
        assert [record["loss"] for record in master.rounds()[first.round - 1 :][:2]] == [222, 444]


def test_a_replica_that_differs_gets_a_snapshot(master):
    with Puppet(master.address, "drifting").join() as puppet:
        puppet.send(upload=puppet.upload(puppet.assignment()))
        puppet.engine.computer.replica._values[0] += 1
        work = puppet.assignment()
        master.says('"drifting": its replica differs')
        if puppet.engine.computer.replica.version is None:  # the assignment overtook the complaint
            puppet.send(gave_up=puppet.engine.compute(work, lambda: False))
            work = puppet.assignment()
        puppet.send(upload=puppet.upload(work))
        assert outcome(master, work.round) == "on_time"


@pytest.mark.parametrize(
    ("hello", "code", "message"),
    [
        ({"name": "x" * 254}, StatusCode.INVALID_ARGUMENT, "1 to 253 characters"),
        ({"name": ""}, StatusCode.INVALID_ARGUMENT, "1 to 253 characters"),
        ({"name": "a\n12:00 forged\x1b[2J"}, StatusCode.INVALID_ARGUMENT, "control characters"),
        ({"name": "\u202eright to left"}, StatusCode.INVALID_ARGUMENT, "control characters"),
        ({"protocol": 99}, StatusCode.FAILED_PRECONDITION, "it speaks protocol 99"),
    ],
)
def test_a_bad_hello_is_refused(master, hello, code, message):
    with Puppet(master.address, **hello) as puppet:
        found, details = puppet.refusal()
    assert (found, message in details) == (code, True)
    master.says(message)
    assert "\x1b" not in master.log
    assert "\n12:00 forged" not in master.log


def test_a_thousand_names_come_and_go_and_leave_no_series_behind(master):
    def visit(name, engine=None):
        with Puppet(master.address, name).join(engine=engine) as puppet:
            puppet.send(upload=puppet.upload(puppet.assignment()))
            puppet.assignment()
        master.says(f'"{name}" left') if not engine else None
        return puppet.engine

    engine = visit("first")
    before = len(master.metrics())
    for number in range(1000):
        visit(f"pod-{number}", engine)
    master.says('"pod-999" left')
    assert len(master.metrics()) == before
    assert len(master.status()["workers"]) == 100


def test_an_oversized_message_ends_that_call(master):
    with Puppet(master.address) as puppet:
        puppet.send(upload=pb.Upload(data=bytes(MAX_MESSAGE + 1)))
        assert puppet.refusal()[0] is StatusCode.RESOURCE_EXHAUSTED


def test_bytes_that_are_no_message_and_a_description_that_is_no_json(master):
    with (
        grpc.insecure_channel(master.address) as channel,
        pytest.raises(grpc.RpcError, match="not of this protocol"),
    ):
        list(channel.stream_stream("/gradcode.v1.Master/Join")(iter([b"\xff\xff\xff"]), timeout=PATIENCE))
    with Puppet(master.address) as puppet:
        puppet.send(ready=pb.Ready(description="[" * 100_000))
        assert "unreadable" in puppet.refusal()[1]


def test_a_refusal_that_crosses_the_welcome_still_ends_the_call(master):
    for _ in range(1000):
        with Puppet(master.address) as puppet:
            puppet.send(ready=pb.Ready(error="no such folder"))
            assert "no such folder" in puppet.refusal()[1]


def test_callers_that_never_finish_joining_are_limited_and_sent_away(master):
    with contextlib.ExitStack() as stack:
        host, port = master.address.split(":")
        no_handshake = stack.enter_context(socket.create_connection((host, int(port)), PATIENCE))
        never_ready = [stack.enter_context(Puppet(master.address, name)) for name in "abc"]
        assert all(next(puppet.call).HasField("welcome") for puppet in never_ready)
        assert stack.enter_context(Puppet(master.address, "d")).refusal() == (
            StatusCode.RESOURCE_EXHAUSTED,
            'worker "d" refused: the master is full (cluster.max_workers = 3).',
        )
        mute = [stack.enter_context(Puppet(master.address, None)) for _ in range(70)]
        codes = [puppet.refusal()[0] for puppet in mute]
        assert (codes.count(StatusCode.DEADLINE_EXCEEDED), codes.count(StatusCode.UNAVAILABLE)) == (67, 3)
        assert all("cluster.join_timeout" in puppet.refusal()[1] for puppet in never_ready)
        with contextlib.suppress(ConnectionError):
            while no_handshake.recv(1000):  # a timeout here would mean that the master kept it open
                pass
    assert master.log.count("it said nothing") <= 20
