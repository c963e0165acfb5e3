"""The one string with which a worker joins: the master's address and public key, a name, and a secret.

After the prefix it is base32 of: a CRC-32 of the rest, the key, the secret, and "ADDRESS NAME" in UTF-8.
Letters and digits mean nothing to a shell or a chat program, and a double click selects them all.
"""

import base64
import re
import zlib
from dataclasses import dataclass, field

from ..common.errors import InputError
from .remote import Remote, pinned_remote

JOIN_VARIABLE = "GRADCODE_JOIN"
PREFIX = "gradcode1"
TOKEN_PREFIX = "invitation."  # tells a master that a token which it does not know was once an invitation's
CHECKSUM_BYTES = 4
KEY_BYTES = 33  # a compressed point of P-256
SECRET_BYTES = 16
PASTED_WITH_IT = re.compile(r"""[\s\\"'`‘’“”<>\u200b\ufeff]""")


@dataclass(frozen=True)
class Invitation:
    """What one worker needs to find its master, to trust it and to be let in."""

    address: str
    name: str
    authority_key: bytes  # public: it signs the master's certificate
    secret: bytes = field(repr=False)

    @property
    def token(self) -> str:
        return TOKEN_PREFIX + self.secret.hex()

    def encode(self) -> str:
        body = self.authority_key + self.secret + f"{self.address} {self.name}".encode()
        return PREFIX + base64.b32encode(_checksum(body) + body).decode().rstrip("=").lower()

    def remote(self, address: str | None = None, *, use_proxy: bool = False) -> Remote:
        """`address` is another way to the same master, such as a tunnel."""
        return pinned_remote(self.address, self.authority_key, self.token, via=address, use_proxy=use_proxy)


def _checksum(body: bytes) -> bytes:
    return zlib.crc32(body).to_bytes(CHECKSUM_BYTES)


def looks_like_invitation(text: str) -> bool:
    return re.search(f"{PREFIX}[a-z2-7]{{40}}", text.lower()) is not None


def read_invitation(text: str) -> Invitation:
    """Quotes and line breaks do no harm. No error quotes the text, which may hold most of a secret."""
    text, label = PASTED_WITH_IT.sub("", text).lower(), f"the invitation (--join or {JOIN_VARIABLE})"
    advice = "Paste the whole line that `gc-master invite` printed."
    if not text:
        raise InputError(f"{label} is empty. {advice}")
    if not text.startswith(PREFIX):
        raise InputError(f'{label} does not begin with "{PREFIX}". {advice}')
    digits = text.removeprefix(PREFIX)
    try:
        data = base64.b32decode(digits + "=" * (-len(digits) % 8), casefold=True)
        checksum, body = data[:CHECKSUM_BYTES], data[CHECKSUM_BYTES:]
        address, name = body[KEY_BYTES + SECRET_BYTES :].decode().split(" ", 1)
        if checksum == _checksum(body):
            return Invitation(address, name, body[:KEY_BYTES], body[KEY_BYTES : KEY_BYTES + SECRET_BYTES])
    except ValueError:
        pass
    raise InputError(f"{label} is cut short or altered: it has {len(text)} characters. {advice}")
