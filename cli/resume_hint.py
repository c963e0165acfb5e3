"""The whole command with which a master that was stopped goes on."""

import os
import shlex
from collections.abc import Sequence
from pathlib import Path

VARIABLES = "GRADCODE_TOKEN", "GRADCODE_TLS"  # how the names of those that secure a master begin


def resume_hint(arguments: Sequence[str], address: str, folder: Path) -> str:
    """Workers come back only to the same port and credentials. No flag holds a secret; a variable may.

    >>> resume_hint(["serve", "my run.toml", "--listen=:0"], "127.0.0.1:7", Path("r")).rpartition(": ")[2]
    "gc-master serve 'my run.toml' --listen 127.0.0.1:7 --run-dir r"
    """
    words, given = [], iter(arguments)
    for word in given:
        flag, joined, _ = word.partition("=")
        if flag not in ("--listen", "--run-dir"):
            words.append(word)
        elif not joined:
            next(given)
    command = shlex.join(["gc-master", *words, "--listen", address, "--run-dir", str(folder)])
    variables = ", ".join(sorted(name for name in os.environ if name.startswith(VARIABLES)))
    return f"in the same folder{f' and with the same {variables}' if variables else ''}: {command}"
