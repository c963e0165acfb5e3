"""A master as its callers see it: how to open a channel to it, and what a failed call means."""

import asyncio
from collections.abc import Awaitable, Callable
from typing import TYPE_CHECKING, TypeVar

import grpc
from grpc import StatusCode

from ..common.errors import InputError, RunError
from ..common.values import is_loopback, join_address, parse_address
from ..proto.gradcode_pb2_grpc import MasterStub
from .certificates import trust_in
from .credentials import Credentials, to_pem
from .diagnosis import failed_tls, missing_tls
from .options import REFUSED_BY_MASTER, worker_options

if TYPE_CHECKING:
    from ..proto.gradcode_pb2_grpc import MasterAsyncStub

Answer = TypeVar("Answer")
Metadata = tuple[tuple[str, str], ...]

REFUSALS = (
    StatusCode.FAILED_PRECONDITION,
    StatusCode.INVALID_ARGUMENT,
    StatusCode.ALREADY_EXISTS,
    StatusCode.RESOURCE_EXHAUSTED,
    StatusCode.UNAUTHENTICATED,
)
NETWORK_ERRORS = ("Connection refused", "timed out", "errors resolving", "No route", "unreachable")
NOT_THE_PINNED_MASTER = (
    "it does not have this run's certificate. Another run is there, or a proxy that ends TLS, "
    "or this machine's clock is days behind."
)


def _last_words(details: str) -> str:
    return details.rpartition("last error: ")[2].removeprefix("UNKNOWN: ")[-200:]


class Remote:
    """A master's address, and the credentials with which to call it."""

    def __init__(
        self,
        address: str,
        credentials: Credentials,
        *,
        tls: bool = False,
        server_name: str | None = None,
        insecure: bool = False,
        use_proxy: bool = False,
        pinned: bool = False,  # the credentials are a run's own, so no advice on the TLS flags applies
    ) -> None:
        self._host_port = host, port = parse_address(address, "--master")
        self.address = join_address(host, port)
        self._credentials, self._server_name, self._use_proxy = credentials, server_name, use_proxy
        self._tls = bool(tls or credentials.authority or credentials.certificate or server_name)
        self._pinned = pinned
        self._last_diagnosis: str | None = None
        if credentials.token and not (self._tls or insecure or is_loopback(host)):
            raise InputError(
                f"without TLS the token would travel to {host} in the clear. Give --tls-ca, or --insecure."
            )
        token = credentials.token
        self.metadata: Metadata = (("authorization", f"Bearer {token}"),) if token else ()

    def channel(self) -> grpc.aio.Channel:
        target = f"dns:///{self.address}"
        options: list[tuple[str, int | str]] = [*worker_options(use_proxy=self._use_proxy)]
        if not self._tls:
            return grpc.aio.insecure_channel(target, options)
        if self._server_name:
            options.append(("grpc.ssl_target_name_override", self._server_name))
        own = self._credentials
        tls = grpc.ssl_channel_credentials(own.authority, own.key, own.certificate)
        return grpc.aio.secure_channel(target, tls, options)

    async def call(self, method: Callable[["MasterAsyncStub"], Awaitable[Answer]]) -> Answer:
        """For a request that may be made twice. Raises InputError or RunError."""
        for _ in range(2):  # a fault of TLS counts only when it is seen twice
            async with self.channel() as channel:
                try:
                    return await method(MasterStub(channel))
                except grpc.aio.AioRpcError as error:
                    cause = await self.explain(error)
        raise RunError(f"no master at {self.address} ({cause}).")

    async def explain(
        self, error: grpc.aio.AioRpcError, *, was_welcomed: bool = False, has_worked: bool = False
    ) -> str:
        """The cause in a few words. Raises InputError if trying again cannot help.

        Once this address `has_worked`, only the master's own refusal counts so: while it restarts, a proxy
        in front of it may answer anything.
        """
        details = error.details() or error.code().name
        from_master = was_welcomed or REFUSED_BY_MASTER[0] in tuple(error.trailing_metadata() or ())
        if has_worked and not from_master:
            return _last_words(details)
        if error.code() in REFUSALS:
            raise InputError(details)
        if error.code() is StatusCode.UNIMPLEMENTED:
            raise InputError(f"the server at {self.address} is not a gradcode master of this protocol.")
        diagnosis = None
        if not was_welcomed and not any(words in details for words in NETWORK_ERRORS):
            diagnosis = await asyncio.to_thread(self._diagnose, details)
        if diagnosis and self._pinned:
            diagnosis = NOT_THE_PINNED_MASTER
        # Only twice in a row is proof: a master that dies at the wrong moment looks like one that refuses.
        if diagnosis and diagnosis == self._last_diagnosis:
            raise InputError(f"cannot connect to the master at {self.address}: {diagnosis}")
        self._last_diagnosis = diagnosis
        return diagnosis or _last_words(details)

    def _diagnose(self, details: str) -> str | None:
        if self._use_proxy:  # a direct probe would bypass the proxy, so only gRPC's words are used
            failed = "CERTIFICATE_VERIFY_FAILED" in details or "Hostname Verification" in details
            return "its certificate cannot be trusted. Check --tls-ca and its name." if failed else None
        if not self._tls:
            return missing_tls(self._host_port)
        return failed_tls(self._host_port, self._server_name or self._host_port[0], self._credentials)


def pinned_remote(
    address: str, authority_key: bytes, token: str, *, via: str | None = None, use_proxy: bool = False
) -> Remote:
    """The master with this public address and key. It is called at `via` instead, if that is given."""
    try:
        credentials = Credentials(token, authority=to_pem(*trust_in(authority_key)))
    except ValueError:
        raise InputError("the invitation holds no valid key. Ask the run's owner for a new one.") from None
    server_name = parse_address(address, "the public name")[0] if via else None
    return Remote(via or address, credentials, server_name=server_name, use_proxy=use_proxy, pinned=True)
