"""From the flags of a worker, `status` or `stop` to the master that it calls."""

import asyncio
import os
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from ..common.errors import InputError, RunError
from ..transport.credentials import load_credentials
from ..transport.invitation import Invitation, looks_like_invitation
from ..transport.remote import Answer, Metadata, Remote, pinned_remote
from .flags import DEFAULT_ADDRESS

if TYPE_CHECKING:
    from ..proto.gradcode_pb2_grpc import MasterAsyncStub


@dataclass(frozen=True, kw_only=True)
class ConnectionFlags:
    """The flags that say where a master is, and how to trust it and be trusted."""

    master: str | None
    tls: bool
    tls_ca: Path | None
    tls_cert: Path | None
    tls_key: Path | None
    tls_server_name: str | None
    token_file: Path | None
    insecure: bool
    use_proxy: bool

    def remote(self, default_address: str | None = None) -> Remote:
        """By these flags alone."""
        address = self.master
        if address is None:
            address = os.environ.get("GRADCODE_MASTER") or default_address
        if address is None:
            raise InputError("give --join with an invitation, or --master HOST:PORT.")
        if looks_like_invitation(address):
            raise InputError("--master was given an invitation. Give that to `gc-worker --join`.")
        return Remote(
            address,
            load_credentials(self.token_file, self.tls_cert, self.tls_key, self.tls_ca),
            tls=self.tls,
            server_name=self.tls_server_name,
            insecure=self.insecure,
            use_proxy=self.use_proxy,
        )

    def invited_remote(self, invitation: Invitation) -> Remote:
        self._refuse_credentials("--join")
        return invitation.remote(self.master, use_proxy=self.use_proxy)

    def owners_remotes(self, run_dir: Path) -> list[Remote]:
        """The master on this machine, and then by its public name, since the folder may be a shared one."""
        from ..server.access_folder import AccessFolder

        self._refuse_credentials("--run-dir")
        folder = AccessFolder(run_dir)
        public, key, token = folder.public_name(), folder.authority_key(), folder.owner_token()
        ways = [self.master] if self.master else dict.fromkeys([public.local_address, public.address])
        return [pinned_remote(public.address, key, token, via=way, use_proxy=self.use_proxy) for way in ways]

    def _refuse_credentials(self, source: str) -> None:
        for name in ("tls", "tls_ca", "tls_cert", "tls_key", "tls_server_name", "token_file"):
            if getattr(self, name):
                flag = "--" + name.replace("_", "-")
                raise InputError(f"{source} brings its own credentials. Leave out {flag}, and its variable.")

    def call(
        self, run_dir: Path | None, method: Callable[["MasterAsyncStub", Metadata], Awaitable[Answer]]
    ) -> Answer:
        """Make one request, as the owner of `run_dir` if that is given."""

        def ask(remote: Remote) -> Answer:
            return asyncio.run(remote.call(lambda stub: method(stub, remote.metadata)))

        first, *others = self.owners_remotes(run_dir) if run_dir else [self.remote(DEFAULT_ADDRESS)]
        try:
            return ask(first)
        except (InputError, RunError) as error:
            if not others:
                raise
            try:
                return ask(others[0])
            except RunError as second:
                raise RunError(f"{error} Also {second}") from None
