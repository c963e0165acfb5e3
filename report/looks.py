"""A colour, a marker and a dash for each scheme, so that no line is told from another by colour alone."""

import itertools
import re
from collections.abc import Iterable
from typing import NamedTuple


class Look(NamedTuple):
    """The colour, marker and dashes of one line."""

    color: str
    marker: str
    linestyle: str = "-"


# From the colour-blind palettes of Okabe and Ito, and of Paul Tol.
SCHEME_LOOKS = {
    "ideal": Look("#000000", "o"),
    "ignore": Look("#888888", "X"),
    "mean": Look("#999933", "P"),
    "bgc": Look("#e69f00", "v"),
    "erasurehead": Look("#cc79a7", "<"),
    "od": Look("#56b4e9", ">"),
    "sgc": Look("#009e73", "^"),
    "osgc": Look("#332288", "p"),
    "optimal": Look("#d55e00", "s"),
    "adaptive": Look("#0072b2", "D"),
}
SPARE_LOOKS = [Look("#882255", "d"), Look("#117733", "h"), Look("#aa4499", "*"), Look("#ddcc77", "H")]
DASHES = ["--", ":", "-."]


def looks(labels: Iterable[str]) -> dict[str, Look]:
    """A known name always looks the same. A label that mentions one takes its colour, with a dash."""
    labels = list(labels)
    chosen = {label: SCHEME_LOOKS[label] for label in labels if label in SCHEME_LOOKS}
    unused = [look for name, look in SCHEME_LOOKS.items() if name not in chosen]
    others = SPARE_LOOKS + [look._replace(linestyle=dash) for dash in DASHES for look in unused + SPARE_LOOKS]
    again = itertools.cycle(others)
    for label in sorted(set(labels) - chosen.keys()):
        kin = [SCHEME_LOOKS[word] for word in re.findall(r"[a-z]+", label.lower()) if word in SCHEME_LOOKS][
            :1
        ]
        wanted = [look._replace(linestyle=dash) for look in kin for dash in DASHES] + others
        chosen[label] = next((look for look in wanted if look not in chosen.values()), None) or next(again)
    return chosen
