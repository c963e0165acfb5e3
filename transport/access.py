"""The master's port: the rule for listening beyond loopback, and its TLS."""

import logging

import grpc

from ..common.errors import InputError
from ..common.values import is_loopback, join_address, parse_address
from .credentials import Credentials

log = logging.getLogger(__name__)

MIN_SAFE_TOKEN_LENGTH = 16


def check_exposure(listen: str, credentials: Credentials, *, insecure: bool) -> None:
    if credentials.authority and not credentials.certificate:
        raise InputError("--tls-client-ca needs --tls-cert and --tls-key.")
    if is_loopback(parse_address(listen, "--listen")[0]):
        return
    if not (credentials.certificate and (credentials.token or credentials.authority)):
        lack = "a token or --tls-client-ca" if credentials.certificate else "TLS"
        if not insecure:
            raise InputError(
                f"--listen {listen} is beyond loopback, which needs TLS with a token or client certificates. "
                f"It lacks {lack}. Give --public-name, or --insecure on a network that you trust."
            )
        log.warning("listening beyond loopback without %s: trust everyone who can reach %s", lack, listen)
    _warn_of_short_token(credentials)


def check_beside_invitations(credentials: Credentials) -> None:
    """For the other security flags of a master with a public name."""
    if credentials.certificate or credentials.authority:
        raise InputError(
            "a run with a public name makes its own certificates. "
            "Leave out --tls-cert, --tls-key and --tls-client-ca, and their variables."
        )
    if credentials.token:
        log.warning("a shared token is set: whoever has it can join uninvited, and can stop the run")
    _warn_of_short_token(credentials)


def _warn_of_short_token(credentials: Credentials) -> None:
    if credentials.token and len(credentials.token) < MIN_SAFE_TOKEN_LENGTH:
        log.warning("the token is short enough to guess. `gc-master certs` makes a good one")


def open_port(server: grpc.aio.Server, listen: str, credentials: Credentials) -> str:
    """Returns the address, with the port that 0 became."""
    host, port = parse_address(listen, "--listen")
    try:
        if credentials.certificate and credentials.key:
            pair, authority = (credentials.key, credentials.certificate), credentials.authority
            tls = grpc.ssl_server_credentials([pair], authority, require_client_auth=bool(authority))
            return join_address(host, server.add_secure_port(join_address(host, port), tls))
        return join_address(host, server.add_insecure_port(join_address(host, port)))
    except RuntimeError:
        raise InputError(
            f"cannot listen on {listen}: it is in use, or is not this machine's. Choose another --listen."
        ) from None
