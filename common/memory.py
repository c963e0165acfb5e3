"""How much memory this process may really use. The system reports the host's, also inside a container."""

import os
import sys
from pathlib import Path


def usable_memory(cgroups: Path = Path("/sys/fs/cgroup"), own: Path = Path("/proc/self/cgroup")) -> int:
    """In bytes: the least of the machine's memory, `ulimit -v`, and the limits of this process's cgroups."""
    if sys.platform == "win32":  # which has none of these
        return sys.maxsize
    import resource

    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    address_space, _ = resource.getrlimit(resource.RLIMIT_AS)
    if address_space != resource.RLIM_INFINITY:
        limits.append(address_space)
    for line in _read(own).splitlines() or ["0::/", "1:memory:/"]:
        _, controllers, path = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        for level in (Path(path), *Path(path).parents):
            folder = cgroups / controllers / level.relative_to("/")
            limit = (_read(folder / "memory.max") or _read(folder / "memory.limit_in_bytes")).strip()
            if limit.isdigit():
                limits.append(int(limit))
    return min(limits)


def _read(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""
