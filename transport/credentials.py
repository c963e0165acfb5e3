"""Read the token and the PEM files, and find what is wrong with them before any connection does."""

import os
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.types import PrivateKeyTypes

from ..common.errors import InputError
from ..common.files import read_text

TOKEN_VARIABLE = "GRADCODE_TOKEN"
MAX_TOKEN = 4096


@dataclass(frozen=True)
class Credentials:
    """A program's token, certificate and key, and the authority that it trusts."""

    token: str | None = field(default=None, repr=False)
    certificate: bytes | None = None
    key: bytes | None = field(default=None, repr=False)
    authority: bytes | None = None  # that the other end's certificate must come from
    files: tuple[Path, Path] | None = field(default=None, compare=False)  # of the certificate and the key


def load_credentials(
    token_file: Path | None,
    cert: Path | None,
    key: Path | None,
    ca: Path | None,
    *,
    ca_flag: str = "--tls-ca",
) -> Credentials:
    if bool(cert) != bool(key):
        raise InputError("--tls-cert and --tls-key go together. Give both.")
    chain, key_pem, files = None, None, None
    if cert and key:
        certificates, private = read_certificates(cert, "--tls-cert"), read_key(key, "--tls-key")
        if certificates[0].public_key() != private.public_key():
            raise InputError(f"--tls-key {key} is not the key of --tls-cert {cert}.")
        _check_dates(certificates[0], f"--tls-cert {cert}")
        chain, key_pem, files = to_pem(*certificates), key_to_pem(private), (cert, key)
    token = _token(token_file)
    authority = to_pem(*read_certificates(ca, ca_flag)) if ca else None
    return Credentials(token, chain, key_pem, authority, files)


def to_pem(*certificates: x509.Certificate) -> bytes:
    return b"".join(certificate.public_bytes(serialization.Encoding.PEM) for certificate in certificates)


def key_to_pem(key: PrivateKeyTypes) -> bytes:
    form = serialization.PrivateFormat.PKCS8
    return key.private_bytes(serialization.Encoding.PEM, form, serialization.NoEncryption())


def read_certificates(path: Path, flag: str) -> list[x509.Certificate]:
    pem = _pem(path, flag)
    try:
        return x509.load_pem_x509_certificates(pem)
    except ValueError:
        raise InputError(f"{flag} {path} holds no readable PEM certificate.") from None


def read_key(path: Path, flag: str) -> PrivateKeyTypes:
    pem = _pem(path, flag)
    try:
        return serialization.load_pem_private_key(pem, password=None)
    except TypeError:
        raise InputError(f"{flag} {path} has a passphrase. Remove it with `openssl pkey`.") from None
    except (ValueError, UnsupportedAlgorithm):
        raise InputError(f"{flag} {path} holds no readable PEM private key.") from None


def _pem(path: Path, flag: str) -> bytes:
    label = f"{flag} {path}"
    try:
        lines = read_text(path, label).splitlines()
    except InputError:
        if os.access(path, os.R_OK) and path.is_file():
            raise InputError(f"{label} is not PEM text. If it is DER, convert it with openssl.") from None
        raise
    return "".join(f"{line.strip()}\n" for line in lines if line.strip()).encode()


def _check_dates(certificate: x509.Certificate, label: str) -> None:
    start, end = certificate.not_valid_before_utc, certificate.not_valid_after_utc
    if not start <= datetime.now(UTC) <= end:
        raise InputError(f"{label} is valid only from {start:%F} to {end:%F}. Renew it, or check the clock.")


def _token(path: Path | None) -> str | None:
    """No message here quotes the flag's value, in case someone gave the token itself in place of a file."""
    source = "--token-file" if path else TOKEN_VARIABLE
    token = read_text(path, source) if path else os.environ.get(TOKEN_VARIABLE)
    if token is None:
        return None
    token = token.strip()
    if not token:
        raise InputError(f"the token in {source} is empty.")
    if not (token.isascii() and token.isprintable()) or len(token) > MAX_TOKEN:
        raise InputError(f"the token in {source} must be one line of at most {MAX_TOKEN} ASCII characters.")
    return token
