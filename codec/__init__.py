"""Codecs turn a flat float32 vector into a few bits a coordinate, and back without bias.

>>> import numpy as np
>>> codec = get("rotated")
>>> payload = codec.encode(np.ones(4096, np.float32), bits=2, seed=0)
>>> len(payload), codec.decode(payload).shape
(1068, (4096,))

To add a codec (`sign.py` is a short example):

1. Subclass `Codec`. Set `name` and `widths`; write `variance`, `_float_count`, `_encode` and `_accumulate`.
2. Add the class to `_CODECS` below. `NAMES` and `get` follow from that.
3. Append its name to `CODEC_IDS` in `payload.py`, which numbers the codecs in a payload's header.
   If it takes fractional bits, name it in `Header.unpack` too.
"""

from .base import Codec
from .payload import NonFiniteError, PayloadError
from .plain import Plain
from .qsgd import Qsgd
from .rotated import Rotated
from .sign import Sign

__all__ = ["NAMES", "Codec", "NonFiniteError", "PayloadError", "get"]

_CODECS: dict[str, type[Codec]] = {"rotated": Rotated, "qsgd": Qsgd, "sign": Sign, "none": Plain}
NAMES = tuple(_CODECS)


def get(name: str, *, bucket: int | None = None) -> Codec:
    """Return the codec of this name. `bucket` gives `qsgd` one norm for every so many values."""
    if name not in _CODECS:
        raise ValueError(f'unknown codec "{name}". Choose one of: {", ".join(NAMES)}.')
    if bucket is None:
        return _CODECS[name]()
    if name != "qsgd":
        raise ValueError(f'codec "{name}" has no buckets. Only "qsgd" takes a bucket length.')
    return Qsgd(bucket)
