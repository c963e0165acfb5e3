"""Who may call: the rule for listening beyond loopback, the port's TLS, and the token on every call."""

import hashlib
import hmac
import logging
from collections.abc import Awaitable, Callable
from typing import Any

import grpc

from ..common.errors import InputError
from ..common.logs import RateLimitedWarnings
from ..common.values import is_loopback, join_address, parse_address
from .credentials import Credentials
from .options import REFUSED_BY_MASTER

log = logging.getLogger(__name__)

HEALTH_METHOD_PREFIX = "/grpc.health.v1.Health/"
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
                f"It lacks {lack}. Run `gc-master certs`, or give --insecure on a network that you trust."
            )
        log.warning("listening beyond loopback without %s: trust everyone who can reach %s", lack, listen)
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


def _digest(value: str | bytes) -> bytes:
    """Digests are of one length, so comparing them does not reveal the token's."""
    return hashlib.sha256(value.encode(errors="replace") if isinstance(value, str) else value).digest()


class TokenCheck(grpc.aio.ServerInterceptor):
    """An interceptor that refuses a call without the token, before any message of it is read."""

    def __init__(self, token: str) -> None:
        self._expected = _digest(f"Bearer {token}")
        self._refusals = RateLimitedWarnings(log)

    async def intercept_service(
        self,
        continuation: Callable[[grpc.HandlerCallDetails], Awaitable[Any]],
        details: grpc.HandlerCallDetails,
    ) -> Any:
        given = dict(details.invocation_metadata or ()).get("authorization", "")
        if hmac.compare_digest(_digest(given), self._expected) or details.method.startswith(
            HEALTH_METHOD_PREFIX
        ):
            return await continuation(details)

        async def refuse(_: object, context: grpc.aio.ServicerContext[Any, Any]) -> None:
            fault = "the token is wrong" if given else "there is no token"
            self._refusals.warn(f"the caller at {context.peer()} refused: {fault}.")
            advice = "Give the master's own with --token-file or GRADCODE_TOKEN."
            reason = f"the master refused: {fault}. {advice}"
            await context.abort(grpc.StatusCode.UNAUTHENTICATED, reason, REFUSED_BY_MASTER)

        return grpc.stream_stream_rpc_method_handler(refuse)
