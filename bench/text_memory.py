"""Print this process's peak memory after the text task has read larger and larger made-up files, as bytes."""

import json
import os
import resource
import tempfile
from pathlib import Path

from gradcode.tasks.loading import load_task

TEXT = "All work and no play makes a dull corpus. " * 24
FILES = [("txt", 10), ("txt", 1000), ("jsonl", 3), ("jsonl", 30)]  # with their megabytes


def main() -> None:
    with tempfile.TemporaryDirectory(prefix="gradcode-bench-") as scratch:
        os.environ["XDG_CACHE_HOME"] = scratch
        for suffix, megabytes in FILES:
            path = Path(scratch, f"data.{suffix}")
            line = (TEXT if suffix == "txt" else json.dumps({"text": TEXT})) + "\n"
            with path.open("w") as file:
                file.writelines(line for _ in range(megabytes * 10**6 // len(line)))
            samples = len(load_task("text", {"root": str(path), "context": 512}).dataset())
            peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e6
            print(
                f"{megabytes:5} MB of .{suffix:5} {samples:10,} samples, peak so far {peak:.0f} MB",
                flush=True,
            )


if __name__ == "__main__":
    main()
