"""A colour, a marker and a dash for each scheme, so that no line is told from another by colour alone."""

import itertools
import re
from collections.abc import Iterable
from typing import NamedTuple


class Style(NamedTuple):
    """How one line is drawn, as keyword arguments of `Axes.plot`."""

    color: str
    marker: str
    linestyle: str = "-"


# From the colour-blind palettes of Okabe and Ito, and of Paul Tol.
SCHEME_STYLES = {
    "ideal": Style("#000000", "o"),
    "ignore": Style("#888888", "X"),
    "mean": Style("#999933", "P"),
    "bgc": Style("#e69f00", "v"),
    "erasurehead": Style("#cc79a7", "<"),
    "od": Style("#56b4e9", ">"),
    "sgc": Style("#009e73", "^"),
    "osgc": Style("#332288", "p"),
    "optimal": Style("#d55e00", "s"),
    "adaptive": Style("#0072b2", "D"),
}
SPARES = [Style("#882255", "d"), Style("#117733", "h"), Style("#aa4499", "*"), Style("#ddcc77", "H")]
DASHES = ["--", ":", "-."]


def line_styles(labels: Iterable[str]) -> dict[str, Style]:
    """A known name always looks the same. A label that mentions one takes its colour, with a dash."""
    labels = list(labels)
    chosen = {label: SCHEME_STYLES[label] for label in labels if label in SCHEME_STYLES}
    unused = [style for name, style in SCHEME_STYLES.items() if name not in chosen]
    others = SPARES + [style._replace(linestyle=dash) for dash in DASHES for style in unused + SPARES]
    reused = itertools.cycle(others)
    for label in sorted(set(labels) - chosen.keys()):
        mentioned = [word for word in re.findall(r"[a-z]+", label.lower()) if word in SCHEME_STYLES]
        dashed = [SCHEME_STYLES[name]._replace(linestyle=dash) for name in mentioned[:1] for dash in DASHES]
        free = [style for style in dashed + others if style not in chosen.values()]
        chosen[label] = free[0] if free else next(reused)
    return chosen
