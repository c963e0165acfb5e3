"""Text for people: other people's strings made harmless, and quantities made readable."""

from collections.abc import Iterable, Mapping
from difflib import get_close_matches


def printable(text: str, limit: int = 2000) -> str:
    """Escape newlines and control characters, so that a terminal shows the text as one plain line.

    >>> printable("a\\nb\\x1b[2J")
    'a\\\\nb\\\\x1b[2J'
    """
    shown = "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text[:limit])
    return shown + ("…" if len(text) > limit else "")


def suggestion(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known word, or lists them all."""
    known = list(known)
    if near := get_close_matches(word.lower(), known, n=1):
        return f'Did you mean "{near[0]}"?'
    return f"The choices are {', '.join(known)}." if known else "There are none to choose from."


def byte_size(count: float) -> str:
    """
    >>> byte_size(1_530_000)
    '1.5 MB'
    """
    for unit in ("B", "kB", "MB", "GB"):
        if count < 1000:
            return f"{count:.0f} B" if unit == "B" else f"{count:.1f} {unit}"
        count /= 1000
    return f"{count:.1f} TB"


def duration(seconds: float) -> str:
    """
    >>> duration(0.0421), duration(12.34), duration(1234.5)
    ('42.1 ms', '12.3 s', '1234 s')
    """
    if seconds >= 999:
        return f"{seconds:.0f} s"
    return f"{seconds * 1000:.3g} ms" if seconds < 0.999 else f"{seconds:.3g} s"


def format_scores(scores: Mapping[str, float | None]) -> str:
    """
    >>> format_scores({"AP": 0.31416, "AP_small": None})
    'AP 0.3142, AP_small n/a'
    """
    return ", ".join(f"{name} {'n/a' if value is None else f'{value:.4g}'}" for name, value in scores.items())
