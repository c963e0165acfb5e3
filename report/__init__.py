"""One HTML page, and its pictures, for a simulation or a live run."""

import os
from pathlib import Path

from ..common.errors import InputError

__all__ = ["write_report"]

ADVICE = "Give a run folder, or the --out of `gc-master simulate`."


def write_report(folder: Path) -> Path:
    """Write `report.html` and `report/*.png` into a simulation's folder or a run's. Returns the page."""
    if not os.path.isdir(folder):
        cause = "is not a folder" if os.path.exists(folder) else "does not exist"
        raise InputError(f"{folder} {cause}. {ADVICE}")
    if not os.access(folder, os.R_OK | os.X_OK):
        raise InputError(f"{folder} cannot be read. Check its permissions.")
    is_run = (folder / "rounds.jsonl").exists()
    if not is_run and not (folder / "results.json").exists():
        raise InputError(f"{folder} has neither results.json nor rounds.jsonl. {ADVICE}")
    try:
        from matplotlib import style

        from .canvas import SETTINGS
    except ImportError as error:
        raise InputError(
            f"a report needs matplotlib, which cannot be imported: {error}. "
            'Install the extra "report", for example with `pip install ".[report]"` in the checkout.'
        ) from None
    from .output import save
    from .run_page import run_page
    from .simulation_page import simulation_page

    with style.context(SETTINGS, after_reset=True):  # the user's matplotlibrc is ignored
        page = run_page(folder) if is_run else simulation_page(folder)
    return save(page, folder)
