"""What a worker needs uses no module that Windows lacks."""

import ast
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
FOLDERS = ("worker", "rounds", "transport", "training", "planner", "codec", "tasks", "common", "cli")
UNIX_ONLY = {"fcntl", "resource", "pwd", "grp", "termios", "tty", "pty", "syslog", "posix"}


def imported_at_the_top(path):
    for node in ast.parse(path.read_text()).body:
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and not node.level:
            yield node.module


def test_only_the_master_and_the_simulator_import_modules_of_unix():
    assert UNIX_ONLY & set(imported_at_the_top(ROOT / "server/run_folder.py"))
    paths = [path for folder in FOLDERS for path in (ROOT / folder).rglob("*.py")]
    assert [path for path in paths if UNIX_ONLY & set(imported_at_the_top(path))] == []
