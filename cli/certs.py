"""`gc-master certs`: write an authority, certificates and a token into a folder."""

import ipaddress
import os
import re
import secrets
from contextlib import suppress
from pathlib import Path
from typing import Annotated

from typer import Option

from ..common.errors import InputError

AUTHORITY_DAYS = 3650


def certs_command(
    hosts: Annotated[
        list[str] | None,
        Option("--host", metavar="NAME", help="A name or IP address by which workers reach the master."),
    ] = None,
    workers: Annotated[
        list[str] | None,
        Option("--worker", metavar="NAME", help='Make a client certificate of this name. Default: "worker".'),
    ] = None,
    out: Annotated[Path, Option(metavar="DIR", help="The folder to write to.")] = Path("certs"),
    days: Annotated[int, Option(min=1, max=AUTHORITY_DAYS, help="How long the certificates last.")] = 825,
) -> None:
    """Make a small certificate authority, certificates and a token. Adds to a folder; never overwrites."""
    from cryptography.hazmat.primitives.asymmetric.ec import EllipticCurvePrivateKey

    from ..transport.certificates import Identity, covers, new_authority, new_master, new_worker
    from ..transport.credentials import key_to_pem, read_certificates, read_key, to_pem

    names = list(dict.fromkeys([*map(_host, hosts or []), "localhost", "127.0.0.1", "::1"]))
    made: dict[str, Identity] = {}
    if os.path.exists(out / "ca.pem"):
        key = read_key(out / "ca.key", "the authority's key")
        certificate = read_certificates(out / "ca.pem", "")[0]
        if not isinstance(key, EllipticCurvePrivateKey) or key.public_key() != certificate.public_key():
            raise InputError(f"{out / 'ca.key'} is not the key that this command made for {out / 'ca.pem'}.")
        authority = Identity(certificate, key)
    else:
        authority = made["ca"] = new_authority(AUTHORITY_DAYS)
    master_pem = out / "master.pem"
    if not os.path.exists(master_pem) or not covers(read_certificates(master_pem, "")[0], names):
        made["master"] = new_master(authority, names, days)
    for name in workers or ([] if os.path.exists(out / "worker.pem") else ["worker"]):
        if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9_.-]{0,54}", name) or name.lower() in ("ca", "master"):
            raise InputError(
                f'--worker "{name}" must be a plain file name of up to 55 characters, not ca or master.'
            )
        made[name] = new_worker(authority, name, days)

    files = {f"{name}.pem": to_pem(identity.certificate) for name, identity in made.items()}
    files |= {f"{name}.key": key_to_pem(identity.key) for name, identity in made.items()}
    if not os.path.exists(out / "token"):
        files["token"] = f"{secrets.token_urlsafe(32)}\n".encode()
    _write(out, files)
    print(f"wrote {', '.join(sorted(files))} in {out}" if files else f"{out} already has everything")
    if "master" in made:
        print(f"The master's certificate is for {', '.join(names)}.")
        print(f"  master:  --tls-cert {out}/master.pem --tls-key {out}/master.key --token-file {out}/token")
        print("  workers: --tls-ca ca.pem --token-file token  (copy just these two files)")


def _host(text: str) -> str:
    with suppress(ValueError):
        return str(ipaddress.ip_address(text.strip("[]")))
    if not re.fullmatch(r"(\*\.)?[A-Za-z0-9_-]+(\.[A-Za-z0-9_-]+)*", text):
        raise InputError(f'--host "{text}" is not an ASCII host name or an IP address. Leave any port out.')
    return text.lower()


def _write(folder: Path, files: dict[str, bytes]) -> None:
    if taken := [name for name in files if os.path.lexists(folder / name)]:
        raise InputError(f"{folder} already has {', '.join(taken)}. Remove what you want made again.")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for name, content in files.items():
            mode = 0o644 if name.endswith(".pem") else 0o600
            with open(os.open(folder / name, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode), "wb") as file:
                file.write(content)
    except OSError as error:
        raise InputError(f"cannot write to {folder}: {error.strerror}.") from None
