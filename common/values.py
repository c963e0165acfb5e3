"""Durations and addresses, read as people write them."""

import ipaddress
import math
import re

from .errors import InputError

_UNITS = {"": 1.0, "ms": 0.001, "s": 1.0, "sec": 1.0, "m": 60.0, "min": 60.0, "h": 3600.0}


def parse_duration(text: str, flag: str = "") -> float:
    """Seconds, from a number with an optional unit.

    >>> parse_duration("250ms"), parse_duration("2 s"), parse_duration("1e-3")
    (0.25, 2.0, 0.001)
    """
    match = re.fullmatch(r"((?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)\s*([a-z]*)", text.strip().lower())
    if not match or match[2] not in _UNITS or not math.isfinite(float(match[1])):
        raise InputError(f'{flag} "{text}" is not a duration, such as 2, 250ms, 2s or 5m.'.lstrip())
    return float(match[1]) * _UNITS[match[2]]


def parse_delay(text: str) -> tuple[float, float]:
    """The shift, and the mean of the exponential wait, of a --delay."""
    shift, comma, mean = text.partition(",")
    if not comma or "," in mean:
        raise InputError(f'--delay "{text}" is not SHIFT,MEAN, as in 0.1,0.5.')
    return parse_duration(shift, "--delay"), parse_duration(mean, "--delay")


def parse_address(text: str, flag: str) -> tuple[str, int]:
    """The host, without brackets, and the port.

    >>> parse_address("[::1]:50051", "--listen")
    ('::1', 50051)
    """
    match = re.fullmatch(r"(?:\[([0-9A-Fa-f:.]+)\]|([\w.-]+)):([0-9]{1,5})", text.strip())
    if not match or int(match[3]) > 65535:
        raise InputError(f'{flag} "{text}" is not HOST:PORT, as in 127.0.0.1:50051 or [::1]:50051.')
    return match[1] or match[2], int(match[3])


def join_address(host: str, port: int) -> str:
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def is_loopback(host: str) -> bool:
    """Whether this is a loopback address or "localhost". No other name is, whatever it resolves to."""
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"
