"""One HTML page, and its pictures, for a simulation or a live run."""

import os
from pathlib import Path

from ..common.errors import InputError

__all__ = ["write_report"]


def write_report(folder: Path) -> Path:
    """Write `report.html` and `report/*.png` into a simulation's folder or a run's. Returns the page."""
    if not os.path.isdir(folder):
        cause = "is not a folder" if os.path.exists(folder) else "does not exist"
        raise InputError(f"{folder} {cause}. Give a run folder, or the --out of `gc-master simulate`.")
    if not os.access(folder, os.R_OK | os.X_OK):
        raise InputError(f"{folder} cannot be read. Check its permissions.")
    is_run = (folder / "rounds.jsonl").exists()
    if not is_run and not (folder / "results.json").exists():
        raise InputError(
            f"{folder} has neither results.json nor rounds.jsonl. "
            "Give a run folder, or the --out of `gc-master simulate`."
        )
    try:
        from .canvas import settings
    except ImportError as error:
        raise InputError(
            f"a report needs matplotlib, which cannot be imported: {error}. "
            'Install the extra "report", for example with `pip install ".[report]"` in the checkout.'
        ) from None
    from .live import live_page
    from .output import save
    from .simulation import simulation_page

    with settings():
        page = live_page(folder) if is_run else simulation_page(folder)
    return save(page, folder)
