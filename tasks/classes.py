"""A run's classes, and how the data's own are matched to them by name."""

import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from difflib import get_close_matches
from typing import Annotated, Any

from pydantic import BeforeValidator, Field, TypeAdapter, ValidationError

from ..common.errors import InputError, Shareable
from ..common.text import printable
from .data import canonical
from .internal import Role
from .sites import agreed_by, is_site

MAX_NAMES_SHOWN = 10
# By what the run's classes were taken from: the way out for a site that has another.
WAYS_OUT = {
    "task.classes": "add it to task.classes in a new run",
    "validation": "list all classes as task.classes in a new run: these are of the master's validation data",
    "sites": (
        "start a new run that lists all classes as task.classes, or whose cluster.min_workers is high enough "
        "to wait for this site"
    ),
}


def _name(value: object) -> object:
    """A number, as IDX files have for labels, is its own name."""
    return canonical(str(value)) if type(value) in (int, str) else value


ClassNames = Annotated[list[Annotated[str, BeforeValidator(_name)]], Field(min_length=1)] | None


def folded(name: str) -> str:
    """Without what people vary when they type a name.

    >>> folded("Red  cell") == folded("red_cell") == folded("RedCell")
    True
    """
    return re.sub(r"[\s_]+", "", name).casefold()


def listed_classes(value: object) -> list[str] | None:
    """The names in `task.classes`, if it is set."""
    try:
        names: list[str] | None = TypeAdapter(ClassNames).validate_python(value)
    except ValidationError:
        raise Shareable('task.classes must be a list of names, such as ["cat", "dog"].') from None
    seen = set()
    for name in names or []:
        if name in seen:
            raise Shareable(f"task.classes has {_quoted([name])} twice. Name each class once.")
        seen.add(name)
    return names


def classes_of_run(listed: object, role: Role | None) -> list[str] | None:
    """None where the data's own classes serve: with shared data, and while the sites are surveyed."""
    return agreed_by(role).get("classes") or listed_classes(listed)


def choose_classes(options: Mapping[str, Any], in_validation: Sequence[str]) -> dict[str, Any]:
    """For `agree`: the classes that the master itself knows. Without any, the sites' are still to add."""
    if listed := listed_classes(options.get("classes")):
        return {"classes": listed, "classes_from": "task.classes"}
    return {"classes": list(in_validation), "classes_from": "validation" if in_validation else "sites"}


def union(names_by_shard: Mapping[str, Iterable[str]]) -> list[str]:
    """Sorted. Two spellings of one name are refused."""
    spellings: dict[str, tuple[str, str]] = {}
    for name, shard in sorted((name, shard) for shard, names in names_by_shard.items() for name in names):
        first, holder = spellings.setdefault(folded(name), (name, shard))
        if name != first:
            raise InputError(
                f"{holder} has the class {_quoted([first])}, and {shard} has {_quoted([name])}. Spell them "
                "alike or, if they are two classes, list all as task.classes."
            )
    return [name for name, _ in spellings.values()]


def refuse_unknown(names: Collection[str], classes: Sequence[str], role: Role | None) -> None:
    unknown = sorted(set(names) - set(classes))
    if not unknown:
        return
    spellings = {folded(name): name for name in classes}
    near = get_close_matches(folded(unknown[0]), spellings, n=1) if not unknown[0].isdigit() else []
    hint = f"Did you mean {_quoted([spellings[near[0]]])}?" if near else f"It has {_quoted(classes)}."
    if near and unknown[1:]:
        hint = f"{hint[:-1]} for the first?"
    subject = "this shard" if is_site(role) else "the validation data" if role else "the data"
    way_out = WAYS_OUT[agreed_by(role).get("classes_from", "task.classes")]
    raise Shareable(
        f"{subject} has the class{'es' * bool(unknown[1:])} {_quoted(unknown)}, which the run lacks. {hint} "
        f"Rename or remove the class{f', or {way_out}' if is_site(role) or not role else ''}."
    )


def _quoted(names: Sequence[str]) -> str:
    more = len(names) - MAX_NAMES_SHOWN
    shown = ", ".join(f'"{printable(name, 60)}"' for name in names[:MAX_NAMES_SHOWN])
    return shown + (f" and {more:,} more" if more > 0 else "")
