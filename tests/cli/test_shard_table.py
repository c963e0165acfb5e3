"""What `gc-master status` and a run's summary say of the shards."""

import json

import pytest

from gradcode.cli.display import print_summary
from gradcode.cli.status import status_command
from gradcode.proto.gradcode_pb2 import RunStatus
from gradcode.rounds.records import ShardTotals, Summary
from gradcode.transport.remote import Remote

HERE = {"name": "a" * 12, "samples": 7500, "due": 0.75, "achieved": 0.9, "holders": ["[red]x\n", "y"]}
GONE = {"name": "b" * 12, "samples": 2500, "due": 0.25, "achieved": 0.1, "holders": ["z"], "missing": True}


@pytest.fixture
def status(monkeypatch, capsys):
    def ask(shards, **flags):
        async def answer(*_):
            return RunStatus(state="training", shards=shards)

        monkeypatch.setattr(Remote, "call", answer)
        status_command(**flags)
        return capsys.readouterr().out

    return ask


def summary_of(capsys, **fields):
    print_summary(Summary(parameters=1, metrics={}, error=None, **fields), "run")
    return capsys.readouterr().out


def lines(text):
    return [" ".join(line.split()) for line in text.splitlines()]


def test_status_puts_a_missing_shard_first_and_says_what_to_do(status):
    assert lines(status([HERE, GONE]))[-3:] == [
        "bbbbbbbbbbbb 2,500 25.0% 10.0% MISSING z",
        "aaaaaaaaaaaa 7,500 75.0% 90.0% [red]x\\n, y",
        "shard bbbbbbbbbbbb has no holder. It was last held by z. Start a worker with it as --data-root.",
    ]
    assert json.loads(status([HERE, GONE], as_json=True))["shards"] == [HERE | {"missing": False}, GONE]


def test_shared_data_has_no_word_of_shards(status, capsys):
    assert "shard" not in status([]) + summary_of(capsys)
    assert json.loads(status([], as_json=True))["shards"] == []


def test_a_summary_of_a_thousand_shards_shows_the_worst_few(capsys):
    shards = {
        f"{n:012}": ShardTotals(samples=10, due=0.001, achieved=(1500 - n) / 1e6, holders={"p": f"w{n}"})
        for n in range(1000)
    }
    shards["000000000007"].missing_rounds = 3
    scores = {name: {"accuracy": int(name) / 1000} for name in shards}
    shown = lines(summary_of(capsys, shards=shards, shard_metrics=scores))
    assert [line for line in shown if line.startswith("000")][:2] == [
        "000000000007 10 0.100% 0.149% 3 rounds w7",
        "000000000999 10 0.100% 0.0501% w999",
    ]
    assert {"these are the worst 16 of 1,000 shards", "shard 000000000999: accuracy 0.999"} <= set(shown)
    assert len(shown) < 50
