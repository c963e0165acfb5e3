"""Name a site's shards by their content, so that copies on several workers are known to be one."""

import hashlib
import logging
import os
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Annotated, NamedTuple

from pydantic import BaseModel, Field

from ..common.errors import InputError, Shareable
from ..common.files import replacing
from ..common.logs import Progress
from ..tasks.data import canonical, walk

log = logging.getLogger(__name__)

NAME_DIGITS = 12
MIN_SAMPLES = 2  # in a shard and in a batch, so that no upload is about one sample alone
Digest = Annotated[str, Field(pattern=f"^[0-9a-f]{{{NAME_DIGITS}}}$")]


class Shard(BaseModel):
    """All that the master knows of one copy of a shard."""

    name: Digest  # of its content
    place: Digest  # of the site's name and the path, by which changed content is recognised
    samples: int = Field(ge=MIN_SAMPLES, lt=2**53)
    validation_samples: int | None = Field(default=None, ge=0)  # only a built-in task says


class ShardRoot(NamedTuple):
    """One --data-root, with the digests of its `Shard`."""

    path: Path
    name: str
    place: str


def name_roots(paths: Sequence[Path], site: str, cache: Path | None = None) -> list[ShardRoot]:
    """Without those that repeat an earlier one's content."""
    if not paths:
        raise Shareable('cluster.data is "local", and this worker has no shard. Add --data-root DIR.')
    roots: dict[str, ShardRoot] = {}
    for path in paths:
        for other in paths:
            if other.resolve() in path.resolve().parents:
                raise InputError(f"--data-root {path} lies inside {other}, so its samples would count twice.")
        name = fingerprint(path, cache)
        if name in roots:
            log.warning("%s has the same content as %s, and counts once", path, roots[name].path)
        roots.setdefault(name, ShardRoot(path, name, _digest(site, os.path.abspath(path))[:NAME_DIGITS]))
    return list(roots.values())


def fingerprint(root: Path, cache: Path | None = None) -> str:
    """Of every file that is not hidden, with its path below the root.

    The cache spares reading the files again, for as long as their sizes and times stay the same.
    """
    try:
        files = {path: path.stat() for path in (walk(root) if root.is_dir() else [root]) if path.is_file()}
        if not files:
            raise InputError(f"--data-root {root} holds no file, and a shard is known by its files.")
        state = [(os.path.abspath(p), s.st_size, s.st_mtime_ns, s.st_ctime_ns) for p, s in files.items()]
        remembered = cache / "shards" / _digest(*state) if cache else None
        with suppress(OSError, ValueError):
            if remembered and len(name := bytes.fromhex(remembered.read_text()).hex()) == NAME_DIGITS:
                return name
        progress = Progress(log, f"reading {root}", sum(each.st_size for each in files.values()) or 1)
        contents = []
        for path, status in files.items():
            with path.open("rb") as file:
                content = hashlib.file_digest(file, "sha256").hexdigest()
            contents.append((canonical(path.relative_to(root).as_posix()), content))
            progress.add(status.st_size)
    except OSError as error:
        raise InputError(f"--data-root {root}: cannot read {error.filename}: {error.strerror}.") from None
    name = _digest(*contents)[:NAME_DIGITS]
    if remembered:
        with suppress(OSError):
            remembered.parent.mkdir(parents=True, exist_ok=True)
            with replacing(remembered) as partial:
                partial.write_text(name)
    return name


def _digest(*parts: object) -> str:
    return hashlib.sha256(ascii(parts).encode()).hexdigest()
