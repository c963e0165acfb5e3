"""`gc-master report`: one HTML page about a simulation or a live run."""

from pathlib import Path
from typing import Annotated

from typer import Argument

from ..common.text import printable


def report_command(
    folder: Annotated[
        Path, Argument(metavar="DIR", help="A run folder, or the --out of `gc-master simulate`.")
    ],
) -> None:
    """Draw a simulation or a run, finished or not, as DIR/report.html and DIR/report/*.png."""
    from ..report import write_report

    print(printable(str(write_report(folder))))
