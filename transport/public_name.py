"""The name by which workers reach a master, and the address on which it therefore listens."""

import ipaddress
import re
from typing import Self

from pydantic import BaseModel, model_validator

from ..common.errors import InputError
from ..common.values import is_loopback, join_address, parse_address

DEFAULT_PORT = 50051
LOOPBACK_OF_WILDCARD = {"0.0.0.0": "127.0.0.1", "::": "::1"}
HOST_NAME = re.compile(r"[a-z0-9_-]{1,63}(\.[a-z0-9_-]{1,63})*")


class PublicName(BaseModel, frozen=True):
    """Where a master that takes invitations is to be found."""

    name: str  # HOST or HOST:PORT. Without a port, it has the one that the master listens on
    listen: str
    hosts: tuple[str, ...]  # all that the run has had. Its certificate is for each, so old invitations hold

    @model_validator(mode="after")
    def _check(self) -> Self:
        if parse_address(self.address, "")[0] not in map(_host, self.hosts):
            raise ValueError("the name is not among the hosts")
        parse_address(self.listen, "")
        return self

    @property
    def address(self) -> str:
        host, port = split_name(self.name)
        return join_address(host, port or parse_address(self.listen, "--listen")[1])

    @property
    def local_address(self) -> str:
        """For a caller on the master's machine, to which the public name may not lead back."""
        host, port = parse_address(self.listen, "--listen")
        return join_address(LOOPBACK_OF_WILDCARD.get(host, host), port)


def choose_public_name(name: str, listen: str | None, stored: PublicName | None = None) -> PublicName:
    """Without `listen`, a master listens where it did under this name, or else on every interface.

    >>> public = choose_public_name("Master.example.org:7000", None)
    >>> public.address, public.listen
    ('master.example.org:7000', '0.0.0.0:7000')
    """
    host, port = split_name(name)
    name = join_address(host, port) if port else host
    if listen is not None:
        listen = join_address(*parse_address(listen, "--listen"))
    elif stored and stored.name == name:
        listen = stored.listen
    else:
        everywhere = "::" if ":" in host else "0.0.0.0"
        listen = join_address(host if is_loopback(host) else everywhere, port or DEFAULT_PORT)
    hosts = dict.fromkeys([*(stored.hosts if stored else ()), host])
    return PublicName(name=name, listen=listen, hosts=tuple(hosts))


def split_name(text: str) -> tuple[str, int | None]:
    """The host, and the port if there is one.

    >>> split_name("[2001:db8::1]:443"), split_name("2001:db8::1")
    (('2001:db8::1', 443), ('2001:db8::1', None))
    """
    with_port = re.fullmatch(r"(\[.*\]|[^:]*):([0-9]{1,5})", text.strip())
    host, port = (with_port[1], int(with_port[2])) if with_port else (text.strip(), None)
    if port is not None and not 0 < port < 65536:
        raise InputError(f'--public-name "{text}": the port must be from 1 to 65535.')
    return _host(host), port


def _host(text: str) -> str:
    try:
        address = ipaddress.ip_address(text.strip("[]"))
    except ValueError:
        host = text.lower().removesuffix(".")
        if HOST_NAME.fullmatch(host):
            return host
    else:
        if not address.is_unspecified and "%" not in text:
            return str(address)
    raise InputError(
        f'--public-name "{text}" is not an ASCII host name or IP address by which workers can reach '
        "this machine, as in master.example.org or 192.0.2.7:50051."
    )
