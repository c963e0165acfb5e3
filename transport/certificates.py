"""A small certificate authority: enough for one master and its workers."""

import ipaddress
import secrets
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

CLOCK_SKEW = timedelta(days=1)
RUN_DAYS = 3650  # for all certificates of a run with a public name
RUN_AUTHORITY = "gradcode run authority"  # the same for all runs, so that an invitation needs only the key
SIGNS_CERTIFICATES = x509.KeyUsage(False, False, False, False, False, True, True, False, False)
Extensions = Sequence[x509.ExtensionType]


@dataclass(frozen=True)
class Identity:
    """A certificate and its private key."""

    certificate: x509.Certificate
    key: ec.EllipticCurvePrivateKey


def new_authority(days: int) -> Identity:
    return _issue(f"gradcode authority {secrets.token_hex(4)}", None, days, _authority_extensions(0), [])


def new_run_authority() -> Identity:
    """One that can be trusted by its public key alone: see `trust_in`."""
    return _issue(RUN_AUTHORITY, None, RUN_DAYS, _authority_extensions(0), [])


def public_key_bytes(authority: Identity) -> bytes:
    form = serialization.PublicFormat.CompressedPoint
    return authority.key.public_key().public_bytes(serialization.Encoding.X962, form)


def trust_in(public_key: bytes) -> list[x509.Certificate]:
    """Certificates with which TLS trusts just the run authority that has this key.

    gRPC takes only whole certificates, and one would make an invitation five times as long. So the key is
    cross-signed here, by a root whose own key is then forgotten. Raises ValueError if it is no key.
    """
    key = ec.EllipticCurvePublicKey.from_encoded_point(ec.SECP256R1(), public_key)
    root = _issue("gradcode invitation", None, RUN_DAYS, _authority_extensions(1), [])
    crossed = _certify(RUN_AUTHORITY, key, root, RUN_DAYS, _authority_extensions(0), [])
    return [crossed, root.certificate]


def _authority_extensions(path_length: int) -> Extensions:
    return [x509.BasicConstraints(ca=True, path_length=path_length), SIGNS_CERTIFICATES]


def new_master(authority: Identity, hosts: Sequence[str], days: int) -> Identity:
    usage = x509.ExtendedKeyUsage([ExtendedKeyUsageOID.SERVER_AUTH])
    names = x509.SubjectAlternativeName(map(_alternative_name, hosts))
    return _issue("gradcode master", authority, days, [x509.BasicConstraints(False, None)], [usage, names])


def new_worker(authority: Identity, name: str, days: int) -> Identity:
    """Good for calling only, so that a worker cannot pose as the master."""
    usage = x509.ExtendedKeyUsage([ExtendedKeyUsageOID.CLIENT_AUTH])
    return _issue(f"gradcode {name}", authority, days, [x509.BasicConstraints(False, None)], [usage])


def covers(certificate: x509.Certificate, hosts: Sequence[str]) -> bool:
    lists = [e.value for e in certificate.extensions if isinstance(e.value, x509.SubjectAlternativeName)]
    return all(any(_alternative_name(host) in names for names in lists) for host in hosts)


def _alternative_name(host: str) -> x509.GeneralName:
    try:
        return x509.IPAddress(ipaddress.ip_address(host))
    except ValueError:
        return x509.DNSName(host)


def _issue(name: str, issuer: Identity | None, days: int, critical: Extensions, rest: Extensions) -> Identity:
    key = ec.generate_private_key(ec.SECP256R1())
    return Identity(_certify(name, key.public_key(), issuer or key, days, critical, rest), key)


def _certify(
    name: str,
    key: ec.EllipticCurvePublicKey,
    issuer: Identity | ec.EllipticCurvePrivateKey,  # a bare key signs its own certificate
    days: int,
    critical: Extensions,
    rest: Extensions,
) -> x509.Certificate:
    subject, now = x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, name)]), datetime.now(UTC)
    signer = issuer.key if isinstance(issuer, Identity) else issuer
    builder = x509.CertificateBuilder(
        issuer_name=issuer.certificate.subject if isinstance(issuer, Identity) else subject,
        subject_name=subject,
        public_key=key,
        serial_number=x509.random_serial_number(),
        not_valid_before=now - CLOCK_SKEW,
        not_valid_after=now + timedelta(days=days),
    )
    identifiers = [
        x509.SubjectKeyIdentifier.from_public_key(key),
        x509.AuthorityKeyIdentifier.from_issuer_public_key(signer.public_key()),
    ]
    for extension in [*critical, *rest, *identifiers]:
        builder = builder.add_extension(extension, critical=extension in critical)
    return builder.sign(signer, hashes.SHA256())
