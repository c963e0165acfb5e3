"""How many cores this process may really use. PyTorch counts the host's, also inside a container."""

import math
import os
from pathlib import Path


def usable_cores(cgroups: Path = Path("/sys/fs/cgroup"), own: Path = Path("/proc/self/cgroup")) -> int:
    """The least of the CPU affinity and every quota on the way up from this process's cgroup."""
    limits = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1]
    for line in _read(own).splitlines() or ["0::/", "1:cpu:/"]:
        _, controllers, path = line.split(":", 2)
        if controllers and "cpu" not in controllers.split(","):
            continue
        for level in (Path(path), *Path(path).parents):
            folder = cgroups / controllers / level.relative_to("/")
            # Version 2 has "quota period" in one file, and version 1 has a file for each.
            words = _read(folder / "cpu.max").split()
            words = words or [_read(folder / f"cpu.cfs_{name}_us").strip() for name in ("quota", "period")]
            if len(words) == 2 and all(word.isdigit() for word in words):
                limits.append(math.ceil(int(words[0]) / int(words[1])))
    return max(1, min(limits))


def _read(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""
