"""Write a folder whole or not at all, and never over another."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from .errors import InputError
from .files import sync


def check_unused(path: Path, advice: str) -> None:
    """An empty folder counts as unused."""
    try:
        if os.path.lexists(path) and (not path.is_dir() or any(path.iterdir())):
            raise InputError(f"{path} exists already, and is left as it is. {advice}")
        if path.is_dir() and (path.samefile(".") or os.path.ismount(path.resolve())):
            raise InputError(f"{path} is the current folder or a mount point. Name a new folder inside it.")
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}. {advice}") from None


@contextmanager
def new_folder(path: Path, advice: str) -> Iterator[Path]:
    """Yields a hidden folder to fill, which then becomes `path`. Only a kill leaves it behind."""
    check_unused(path, advice)
    target = path.resolve()
    partial = target.with_name(f".{target.name[:100]}.{secrets.token_hex(4)}.partial")
    try:
        partial.mkdir(parents=True)
        yield partial
        file_mode = partial.stat().st_mode & 0o666  # safetensors leaves a file readable by its owner alone
        for file in partial.rglob("*"):
            if file.is_file() and not file.is_symlink():
                file.chmod(file_mode)
                sync(file)
        partial.rename(target)  # which fails if that has been filled meanwhile
        sync(target.parent)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror or error}. {advice}") from None
    finally:
        shutil.rmtree(partial, ignore_errors=True)
