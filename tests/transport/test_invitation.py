"""The string that a worker joins with, the public name in it, and the flags that go with it."""

import doctest
import os
import textwrap
from dataclasses import replace

import pytest
from typer.testing import CliRunner

from gradcode.cli.worker import app
from gradcode.common.errors import InputError
from gradcode.transport import public_name
from gradcode.transport.certificates import new_run_authority, public_key_bytes
from gradcode.transport.invitation import PREFIX, Invitation, read_invitation
from gradcode.transport.public_name import choose_public_name

INVITATION = Invitation("localhost:1", "eu-1", public_key_bytes(new_run_authority()), bytes(range(65, 81)))
STRING = INVITATION.encode()


@pytest.mark.parametrize("name", ["a", "Zürich $(lab) '2' ", "x" * 253])
def test_any_name_gives_letters_and_digits_that_survive_wrapping_and_quotes(name):
    invitation = replace(INVITATION, address="[2001:db8::1]:443", name=name)
    string = invitation.encode()
    assert string.isascii()
    assert string.isalnum()
    lines = textwrap.wrap(string, 40)
    for pasted in (string, f"“{string}”", f"'{string.upper()}'\r\n", "\n> ".join(lines), "\\\n".join(lines)):
        assert read_invitation(pasted) == invitation


def test_a_damaged_string_is_refused_and_not_repeated():
    cut = [STRING[:end] for end in range(len(STRING))]
    places = range(len(STRING) - 1)  # the last digit has spare bits
    altered = [STRING[:at] + ("b" if STRING[at] == "a" else "a") + STRING[at + 1 :] for at in places]
    for text in [*cut, *altered, STRING + STRING, STRING + "é", STRING[:50] + "…"]:
        with pytest.raises(InputError, match="Paste the whole line") as raised:
            read_invitation(text)
        assert STRING[len(PREFIX) :][:8] not in str(raised.value)
    assert "ABCDEF" not in repr(INVITATION)


@pytest.mark.parametrize(
    ("name", "listen", "expected"),
    [
        ("Master.Test.", None, ("master.test:50051", "0.0.0.0:50051", "127.0.0.1:50051")),
        ("master.test", "192.0.2.1:7", ("master.test:7", "192.0.2.1:7", "192.0.2.1:7")),
        ("master.test:443", "0.0.0.0:7", ("master.test:443", "0.0.0.0:7", "127.0.0.1:7")),
        ("[2001:db8::1]:7", None, ("[2001:db8::1]:7", "[::]:7", "[::1]:7")),
        ("localhost:7", None, ("localhost:7", "localhost:7", "localhost:7")),
    ],
)
def test_a_public_name_implies_where_to_listen(name, listen, expected):
    public = choose_public_name(name, listen)
    assert (public.address, public.listen, public.local_address) == expected


@pytest.mark.parametrize(
    "name", ["", "0.0.0.0", "::", "https://a.test", "a.test:0", "a.test:70000", "*.test", "a b"]
)
def test_a_public_name_must_be_one_that_workers_can_call(name):
    with pytest.raises(InputError, match="--public-name"):
        choose_public_name(name, None)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([], "give --join with an invitation, or --master"),
        ([STRING], "goes after --join"),
        (["--join", STRING[:60], STRING[60:]], "whole or in quotes"),
        (["--master", STRING], "--master was given an invitation"),
        (["--join", STRING, "--name", "eu-2"], 'is for the name "eu-1"'),
        (["--join", STRING, "--tls-ca", "ca.pem"], "Leave out --tls-ca"),
    ],
)
def test_a_workers_mistakes_are_named_without_the_secret(arguments, message):
    result = CliRunner().invoke(app, arguments)
    assert isinstance(result.exception, InputError)
    assert message in str(result.exception)
    assert STRING[70:80] not in str(result.exception) + result.output


def test_a_workers_children_do_not_inherit_the_invitation(monkeypatch):
    monkeypatch.setenv("GRADCODE_JOIN", STRING)
    assert 'is for the name "eu-1"' in str(CliRunner().invoke(app, ["--name", "eu-2"]).exception)
    assert "GRADCODE_JOIN" not in os.environ


def test_examples():
    assert doctest.testmod(public_name) == (0, 3)
