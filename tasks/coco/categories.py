"""A detector's classes where no one file gives them: from `task.classes`, or from several sites."""

import itertools
from collections.abc import Collection, Mapping, Sequence
from typing import Any

from ..classes import choose_classes, folded, union
from ..sites import Surveys
from .parsing import CocoFile, Id
from .split import classes_of

Numbering = Sequence[Sequence[Any]]  # a file's categories, each as its name and its id


def numbering_of(file: CocoFile) -> Numbering:
    return [[category.name, category.id] for category in classes_of(file)]


def names_with_boxes(file: CocoFile) -> list[str]:
    used = {box.category for box in file.boxes}
    return sorted({category.name for category in file.categories if category.id in used})


def category_ids(names: Sequence[str], *choices: Sequence[Numbering]) -> list[Id]:
    """From the first group of files that agree on the ids of the most names. Other names get new ids."""
    known = max((_merged(files, names) for files in choices), key=len)
    fresh = itertools.count(max((key for key in known.values() if isinstance(key, int)), default=0) + 1)
    return [known[name] if name in known else next(fresh) for name in names]


def _merged(files: Sequence[Numbering], names: Collection[str]) -> dict[str, Id]:
    """The ids by name, or none if a name has two ids or an id two names."""
    wanted = set(names)
    pairs = {(name, key) for file in files for name, key in file if name in wanted}
    return dict(pairs) if len(pairs) == len(dict(pairs)) == len({key for _, key in pairs}) else {}


def agree_on_classes(
    options: Mapping[str, Any], in_validation: Numbering, surveys: Surveys
) -> dict[str, Any]:
    """The union of the sites' classes is in the order of its ids, as one file of them all would be."""
    agreed = choose_classes(options, list(dict.fromkeys(name for name, _ in in_validation)))
    names = agreed["classes"] or _union(surveys)
    files = [survey["categories"] for survey in surveys.values()]
    complete = [file for file in files if set(names) <= {name for name, _ in file}]
    ids = category_ids(names, [in_validation], complete, [in_validation, *files])
    pairs = list(zip(ids, names, strict=True))
    if not agreed["classes"]:
        pairs.sort(key=lambda pair: (isinstance(pair[0], str), pair[0]))
    return agreed | {"classes": [name for _, name in pairs], "category_ids": [key for key, _ in pairs]}


def _union(surveys: Surveys) -> list[str]:
    """A category without a box anywhere is a class too, unless it is another spelling of one."""
    names = union({shard: survey["classes"] for shard, survey in surveys.items()})
    taken = set(map(folded, names))
    unused = sorted({name for survey in surveys.values() for name, _ in survey["categories"]}, reverse=True)
    return sorted([*names, *{folded(name): name for name in unused if folded(name) not in taken}.values()])
