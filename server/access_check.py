"""Who may make which call: the owner, a holder of the shared token, or an invited worker."""

import asyncio
import hmac
import logging
from collections.abc import Awaitable, Callable, Iterable
from typing import Any, NoReturn
from urllib.parse import unquote

import grpc
from grpc import StatusCode

from ..common.errors import InputError
from ..common.logs import RateLimitedWarnings
from ..transport.invitation import TOKEN_PREFIX
from ..transport.options import REFUSED_BY_MASTER, SERVICE
from .access_folder import AccessFolder, Hashes, token_hash
from .roster import Refusal

log = logging.getLogger(__name__)

HEALTH_METHOD_PREFIX = "/grpc.health.v1.Health/"
JOIN_METHOD = f"/{SERVICE}/Join"
REREAD_SECONDS = 1.0


def bearer_token(metadata: Iterable[Any] | None) -> str:
    """Empty if a call has none."""
    header = dict(metadata or ()).get("authorization", "")
    return header[len("Bearer ") :] if isinstance(header, str) and header.startswith("Bearer ") else ""


class AccessCheck(grpc.aio.ServerInterceptor):
    """An interceptor that refuses a call without the right token, before any message of it is read.

    With neither a shared token nor a folder, it refuses nobody.
    """

    def __init__(self, shared_token: str | None, folder: AccessFolder | None = None) -> None:
        self._folder = folder
        tokens = [shared_token, folder.owner_token() if folder else None]
        self._full_access = [token_hash(token) for token in tokens if token]
        self._hashes: Hashes | None = None  # None while the file cannot be read
        self._names: dict[str, str] = {}  # by hash
        self._changed = asyncio.Event()  # a new one replaces it as it is set, so that many can wait
        self._reading = asyncio.Lock()
        self._refusals = RateLimitedWarnings(log)
        self._use(folder.invitations() if folder else {})

    async def intercept_service(
        self,
        continuation: Callable[[grpc.HandlerCallDetails], Awaitable[Any]],
        details: grpc.HandlerCallDetails,
    ) -> Any:
        try:
            await self._check_call(details.method, bearer_token(details.invocation_metadata))
        except Refusal as refusal:
            return self._refusing(refusal)
        return await continuation(details)

    def _refusing(self, refusal: Refusal) -> Any:
        async def refuse(_: object, context: grpc.aio.ServicerContext[Any, Any]) -> None:
            self._refusals.warn(f"the caller at {unquote(context.peer())} refused: {refusal}")
            await context.abort(refusal.code, f"the master refused: {refusal}", REFUSED_BY_MASTER)

        return grpc.stream_stream_rpc_method_handler(refuse)

    async def _check_call(self, method: str, token: str) -> None:
        if method.startswith(HEALTH_METHOD_PREFIX):
            return
        if self._folder and (method == JOIN_METHOD or token.startswith(TOKEN_PREFIX)):
            await self._reread(self._folder)  # so that `invite` and `revoke` hold from the moment they return
        if self._invited_name(token) is not None and method != JOIN_METHOD:
            reason = "an invitation is only for joining. The run's owner can do this, with --run-dir."
            raise Refusal(StatusCode.UNAUTHENTICATED, reason)

    def _invited_name(self, token: str) -> str | None:
        """None for a caller who may do anything. Raises Refusal for one who may do nothing."""
        given = token_hash(token)
        if not self._full_access or any(hmac.compare_digest(given, each) for each in self._full_access):
            return None
        if given in self._names:
            return self._names[given]
        if self._folder and token.startswith(TOKEN_PREFIX):
            self._readable_hashes()
            reason = "its invitation has been revoked or replaced. Ask the run's owner for a new one."
        else:
            fault = "the token is wrong" if token else "there is no token"
            advice = "Give the master's own with --token-file or GRADCODE_TOKEN."
            if self._folder:
                advice = "A worker needs --join with an invitation, and the run's owner --run-dir."
            reason = f"{fault}. {advice}"
        raise Refusal(StatusCode.UNAUTHENTICATED, reason)

    def _readable_hashes(self) -> Hashes:
        if self._hashes is None:  # workers try again after this status, so a passing fault loses none
            raise Refusal(StatusCode.UNAVAILABLE, "the master cannot read its invitations.")
        return self._hashes

    def check_worker(self, token: str, name: str) -> None:
        """Raises Refusal unless this token lets a worker be here under this name."""
        invited = self._invited_name(token)
        if invited is None and name in self._readable_hashes():
            reason = "that name is kept for an invited worker. Give --join, or choose another --name."
            raise Refusal(StatusCode.UNAUTHENTICATED, reason)
        if invited not in (None, name):
            raise Refusal(StatusCode.UNAUTHENTICATED, f'its invitation is for the name "{invited}".')

    async def until_refused(self, token: str, name: str) -> NoReturn:
        """Raises Refusal as soon as `check_worker` would."""
        while True:
            self.check_worker(token, name)
            await self._changed.wait()

    async def follow_invitations(self) -> None:
        """Runs until cancelled. It polls, because a network file system tells of no changes."""
        while self._folder:
            await asyncio.sleep(REREAD_SECONDS)
            await self._reread(self._folder)

    async def _reread(self, folder: AccessFolder) -> None:
        async with self._reading:
            try:
                self._use(await asyncio.to_thread(folder.invitations))
            except InputError as error:
                if self._hashes is not None:
                    log.error("%s Until then no worker is let in", error)
                self._use(None)

    def _use(self, hashes: Hashes | None) -> None:
        if hashes != self._hashes:
            self._hashes = hashes
            self._names = {digest: name for name, digest in (hashes or {}).items() if digest}
            self._changed.set()
            self._changed = asyncio.Event()
