"""What the built-in tasks have in common where the data stays at its sites."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ..common.errors import InputError
from .data import VALIDATION_NAMES, split_named
from .findings import Findings
from .internal import Role

MASTER_VALIDATES = "master_validates"  # a key of what is agreed: the sites then hold nothing out
Surveys = Mapping[str, Mapping[str, Any]]  # by a phrase that names the shard and its worker

MASTERS_DATA = "the master's validation data"
MIN_SAMPLES_SCORED_AT_A_SITE = 2  # a score over one sample describes that sample


def is_master(role: Role | None) -> bool:
    return role is not None and not role.holds_shard


def is_site(role: Role | None) -> bool:
    return role is not None and role.holds_shard


def agreed_by(role: Role | None) -> Mapping[str, Any]:
    """Empty with shared data, and while the sites are surveyed."""
    return (role.agreed if role else None) or {}


def fraction_held_out(role: Role | None, val_fraction: float) -> float:
    """Of data without a validation part. Where the master validates, a site trains on all that it has."""
    return 0.0 if is_master(role) or agreed_by(role).get(MASTER_VALIDATES) else val_fraction


def fewest_scored(role: Role | None) -> int:
    return MIN_SAMPLES_SCORED_AT_A_SITE if is_site(role) else 1


def is_evaluated(role: Role | None, own_validation_samples: int) -> bool:
    """Whether the run has validation data, here or at the sites."""
    return bool(own_validation_samples or (role and role.validation_samples))


def require_some_data(master_validates: bool, surveys: Surveys) -> None:
    """`gc-master check` agrees without any site, to read the master's own data."""
    if not master_validates and not surveys:
        raise InputError(
            "task.root holds only training data, which the master does not read. To check it as a shard, "
            "name it with --set task.root=SHARD."
        )


def same_in_all(surveys: Surveys, key: str, way_out: str) -> Any:
    """The value that every survey gives for `key`. It is a phrase that follows "holds"."""
    (first, value), *others = sorted((name, survey[key]) for name, survey in surveys.items())
    for name, other in others:
        if other != value:
            raise InputError(f"{first} holds {value}, and {name} holds {other}. {way_out}")
    return value


def inside(root: Path | None, written: str | None) -> Path | None:
    """What a key's path names in this folder, if anything. One config serves the master and every site."""
    if root is None or not written:
        return None
    paths = (root / Path(form).expanduser() for form in (written, written.replace("\\", "/")))
    top = os.path.abspath(root)
    return next((p for p in paths if p.exists() and Path(os.path.abspath(p)).is_relative_to(top)), None)


def note_training_only(root: Path, findings: Findings) -> None:
    advice = 'The sites evaluate instead. To have the master do it, give it a part named "val".'
    findings.note("training data in task.root, which the master does not read", str(root), advice=advice)


def serves_as_validation(root: Path, findings: Findings) -> bool:
    """For the master's data that has no named parts: it is validation data, unless it is named "train"."""
    whole = root.absolute()
    name = split_named(whole.name) or (split_named(whole.parent.name) if root.is_file() else "")
    if name == "train":
        note_training_only(root, findings)
    elif name not in VALIDATION_NAMES:
        advice = 'If a site trains on it too, the scores are too good. If not, name it "val".'
        findings.note("data of no named split, all taken as validation data", str(root), advice=advice)
    return name != "train"
