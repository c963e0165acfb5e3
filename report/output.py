"""Write the page and its pictures. Only what an earlier report wrote is replaced or removed."""

import os
from pathlib import Path

from ..common.errors import InputError
from ..common.files import replacing
from .page import PAGE_MARK, Page, picture_mark


def _is_from_report(path: Path) -> bool:
    if path.is_symlink() or not path.is_file() or not os.access(path, os.R_OK):
        return False
    mark = PAGE_MARK if path.suffix == ".html" else picture_mark(path.name)
    with path.open("rb") as file:
        return os.fsencode(mark) in file.read(512)


def save(page: Page, folder: Path) -> Path:
    """A file that is in the way is found before anything is written."""
    pictures, target = folder / "report", folder / "report.html"
    files = {pictures / name: png for name, png in page.pictures.items()} | {target: page.html().encode()}
    path = pictures
    try:
        if os.path.lexists(pictures) and not pictures.is_dir():
            raise InputError(f"{pictures} is not a folder, and the pictures go there. Move it away.")
        for path in files:
            if os.path.lexists(path) and not _is_from_report(path):
                raise InputError(f"{path} is not from a report, and would be overwritten. Move it away.")
        for path, content in files.items():
            path.parent.mkdir(exist_ok=True)
            with replacing(path) as partial:
                partial.write_bytes(content)
        for path in pictures.glob("*.png"):
            if path not in files and _is_from_report(path):
                path.unlink()
    except OSError as error:
        raise InputError(
            f"cannot write {path}: {error.strerror}. Make {folder} writable, or report on a copy of it."
        ) from None
    return target
