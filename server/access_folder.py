"""What a run with a public name keeps in its folder: its address, its keys, and who is invited.

public-name.json         where the master is. It holds no secret, and tells a resume that keys are due
access/ca.key, ca.pem    the authority that signs the master's certificate
access/owner.token       the credential with which to stop the run
access/invitations.json  by name, the SHA-256 of a worker's credential, or null once that is revoked
"""

import fcntl
import hashlib
import json
import logging
import os
import re
import secrets
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Annotated

from cryptography.hazmat.primitives.asymmetric.ec import EllipticCurvePrivateKey
from pydantic import StringConstraints, TypeAdapter, ValidationError

from ..common.errors import InputError
from ..common.files import read_text, replacing, sync
from ..common.text import suggestion
from ..transport import certificates
from ..transport.certificates import Identity
from ..transport.credentials import Credentials, key_to_pem, read_certificates, read_key, to_pem
from ..transport.invitation import SECRET_BYTES, Invitation
from ..transport.options import name_fault
from ..transport.public_name import PublicName, choose_public_name

log = logging.getLogger(__name__)

Hashes = dict[str, str | None]
_HASHES = TypeAdapter(dict[str, Annotated[str, StringConstraints(pattern="^[0-9a-f]{64}$")] | None])


def token_hash(token: str) -> str:
    """Tokens are random, so a slow hash would add nothing. Comparing hashes does not reveal a token."""
    return hashlib.sha256(token.encode(errors="replace")).hexdigest()


class AccessFolder:
    """A run's keys and invitations. Its master and the owner's commands may use them at the same time."""

    def __init__(self, run: Path) -> None:
        self.run = run.absolute()
        self._private = self.run / "access"
        self._public_name = self.run / "public-name.json"
        self._invitations = self._private / "invitations.json"
        self._start_again = f"Restore it, or remove {self._private} and give --public-name to make new keys."

    def has_keys(self) -> bool:
        return any(os.path.exists(self._private / name) for name in ("owner.token", "invitations.json"))

    def has_public_name(self) -> bool:
        return os.path.lexists(self._public_name)

    def public_name(self) -> PublicName:
        if not self.has_public_name():
            raise InputError(
                f"{self.run} holds no run with a public name. Check --run-dir, "
                "and that its master was started with --public-name."
            )
        try:
            return PublicName.model_validate_json(read_text(self._public_name))
        except ValidationError:
            raise InputError(f"{self._public_name} is damaged. Remove it, and give --public-name.") from None

    def public_name_to_serve(self, given: str | None, listen: str | None) -> PublicName | None:
        """From the flags and what is stored. A run that has had a public name never goes without unasked."""
        stored = self.public_name() if self.has_public_name() else None
        if given is not None:
            return choose_public_name(given, listen, stored)
        if stored and self.has_keys():
            return choose_public_name(stored.name, listen, stored)
        if stored or self.has_keys():
            lost, left = (self._private, self._public_name) if stored else (self._public_name, self._private)
            raise InputError(
                f"the run in {self.run} had a public name, but {lost} is lost or unreadable. "
                f"Give --public-name, or remove {left} to serve without invitations."
            )
        return None

    def make_keys(self) -> None:
        """Unless it has them. They appear all at once, so of two processes that try, one wins."""
        if self.has_keys():
            return
        if self.has_public_name():
            log.warning("%s is lost, so the run gets new keys. Invite every worker again", self._private)
        authority = certificates.new_run_authority()
        files = {
            "ca.key": key_to_pem(authority.key),
            "ca.pem": to_pem(authority.certificate),
            "owner.token": f"{secrets.token_hex(32)}\n".encode(),
            "invitations.json": b"{}\n",
            ".lock": b"",
            ".gitignore": b"*\n",
        }
        with self._writing():
            self.run.mkdir(parents=True, exist_ok=True)
            partial = Path(tempfile.mkdtemp(prefix=".access-", dir=self.run))  # its mode is 700
            try:
                for name, content in files.items():
                    (partial / name).touch(0o600)
                    (partial / name).write_bytes(content)
                    sync(partial / name)
                sync(partial)
                partial.rename(self._private)
                sync(self.run)
            except OSError:
                shutil.rmtree(partial, ignore_errors=True)
                if not self.has_keys():
                    raise

    def keep_private(self) -> None:
        """An archive, or a volume's own rules, may have opened the folder to other users."""
        with suppress(OSError):
            if self._private.stat().st_mode & 0o077:
                log.warning("%s was open to other users. Whoever has read it owns this run", self._private)
                self._private.chmod(0o700)

    def save_public_name(self, public: PublicName) -> None:
        before = self.public_name() if self.has_public_name() else None
        if public == before:
            return
        with self._locked(), replacing(self._public_name) as partial:
            partial.write_text(public.model_dump_json(indent=2) + "\n", encoding="utf-8")
        if before and before.address != public.address and any(self.invitations().values()):
            log.warning(
                "earlier invitations lead to %s. Invite those workers again, or give them --master %s",
                *(before.address, public.address),
            )

    def _authority(self) -> Identity:
        self._check_readable()
        try:
            key = read_key(self._private / "ca.key", "the key")
            certificate = read_certificates(self._private / "ca.pem", "the certificate")[0]
        except InputError as error:
            raise InputError(f"{error} {self._start_again}") from None
        if not isinstance(key, EllipticCurvePrivateKey) or key.public_key() != certificate.public_key():
            raise InputError(f"{self._private / 'ca.key'} is not the key of ca.pem. {self._start_again}")
        return Identity(certificate, key)

    def authority_key(self) -> bytes:
        return certificates.public_key_bytes(self._authority())

    def master_credentials(self, public: PublicName) -> Credentials:
        """A new certificate for each start. Its key is never written down."""
        master = certificates.new_master(self._authority(), public.hosts, certificates.RUN_DAYS)
        return Credentials(certificate=to_pem(master.certificate), key=key_to_pem(master.key))

    def owner_token(self) -> str:
        self._check_readable()
        token = read_text(self._private / "owner.token").strip()
        if not re.fullmatch("[0-9a-f]{64}", token):
            raise InputError(f"{self._private / 'owner.token'} is damaged. {self._start_again}")
        return token

    def invitations(self) -> Hashes:
        """Raises InputError if the file is missing or damaged."""
        try:
            return _HASHES.validate_json(self._invitations.read_bytes())
        except FileNotFoundError:
            raise InputError(
                f"{self._invitations} is lost. Restore it, or invite every worker again."
            ) from None
        except (OSError, ValidationError) as error:
            fault = f"cannot be read: {error.strerror}" if isinstance(error, OSError) else "is damaged"
            raise InputError(
                f"{self._invitations} {fault}. Restore it, or remove it and invite every worker again."
            ) from None

    def invite(self, name: str) -> Invitation:
        """It takes the place of any earlier invitation of this name."""
        if fault := name_fault(name):
            raise InputError(f"{fault}.")
        secret = secrets.token_bytes(SECRET_BYTES)
        invitation = Invitation(self.public_name().address, name, self.authority_key(), secret)
        with self._locked():
            hashes = self.invitations() if os.path.lexists(self._invitations) else {}
            self._save(hashes | {name: token_hash(invitation.token)})
        if hashes.get(name):
            log.warning('"%s" was already invited. Its earlier invitation no longer works', name)
        return invitation

    def revoke(self, name: str) -> None:
        self.public_name()  # so that a wrong folder is named as such
        with self._locked():
            hashes = self.invitations()
            if name not in hashes:
                raise InputError(f'"{name}" was never invited to this run. {suggestion(name, hashes)}')
            self._save(hashes | {name: None})

    def _save(self, hashes: Hashes) -> None:
        with replacing(self._invitations) as partial:
            partial.write_text(json.dumps(hashes, indent=2) + "\n")
            if os.geteuid() == 0:  # after sudo, the master must still be able to read it
                with suppress(OSError):
                    os.chown(partial, self._private.stat().st_uid, -1)
        self._invitations.chmod(0o600)  # until now its folder's mode has kept it private

    def _check_readable(self) -> None:
        if not os.access(self._private, os.R_OK | os.X_OK):
            raise InputError(f"only the run's owner can do that: {self._private} is missing or unreadable.")

    @contextmanager
    def _locked(self) -> Iterator[None]:
        self._check_readable()
        with self._writing(), open(os.open(self._private / ".lock", os.O_RDWR | os.O_CREAT, 0o600)) as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            yield

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise InputError(f"cannot write to {self._private}: {error.strerror}.") from None
