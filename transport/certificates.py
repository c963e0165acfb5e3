"""A small certificate authority: enough for one master and its workers."""

import ipaddress
import secrets
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

CLOCK_SKEW = timedelta(days=1)
Extensions = Sequence[x509.ExtensionType]


@dataclass(frozen=True)
class Identity:
    """A certificate and its private key."""

    certificate: x509.Certificate
    key: ec.EllipticCurvePrivateKey


def new_authority(days: int) -> Identity:
    signs_certificates = x509.KeyUsage(False, False, False, False, False, True, True, False, False)
    extensions = [x509.BasicConstraints(ca=True, path_length=0), signs_certificates]
    return _issue(f"gradcode authority {secrets.token_hex(4)}", None, days, extensions, [])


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
    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.now(UTC)
    subject = x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, name)])
    signer = issuer.key if issuer else key
    builder = x509.CertificateBuilder(
        issuer_name=issuer.certificate.subject if issuer else subject,
        subject_name=subject,
        public_key=key.public_key(),
        serial_number=x509.random_serial_number(),
        not_valid_before=now - CLOCK_SKEW,
        not_valid_after=now + timedelta(days=days),
    )
    identifiers = [
        x509.SubjectKeyIdentifier.from_public_key(key.public_key()),
        x509.AuthorityKeyIdentifier.from_issuer_public_key(signer.public_key()),
    ]
    for extension in [*critical, *rest, *identifiers]:
        builder = builder.add_extension(extension, critical=extension in critical)
    return Identity(builder.sign(signer, hashes.SHA256()), key)
