"""What all pictures share: settings, layout, axes, and labels made safe to draw."""

from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
from matplotlib import font_manager, ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from numpy.typing import NDArray

from ..common.text import printable

WIDTH, DPI = 12.0, 120  # inches
SETTINGS: dict[Any, Any] = {
    "text.parse_math": False,
    "font.family": "DejaVu Sans",
    "font.size": 9.5,
    "axes.titlesize": 10.5,
    "axes.titlelocation": "left",
    "axes.titley": 1.0,  # which also saves measuring every tick label
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": "#666666",
    "axes.formatter.useoffset": False,
    "grid.color": "#e8e8e8",
    "axes.axisbelow": True,
    "legend.frameon": False,
}


def figure(height: float) -> Figure:
    fig = Figure(figsize=(WIDTH, height), dpi=DPI)
    FigureCanvasAgg(fig)
    return fig


def panel(on: Figure, left: float, top: float, width: float, height: float) -> Axes:
    """In inches from the top left corner. A layout engine would take longer than the drawing."""
    full = on.get_figheight()
    return on.add_axes((left / WIDTH, 1 - (top + height) / full, width / WIDTH, height / full))


@cache
def _glyphs() -> frozenset[int]:
    return frozenset(font_manager.get_font(font_manager.findfont("DejaVu Sans")).get_charmap())


def fit_text(text: str, limit: int) -> str:
    """Text that the font can draw. A long one loses its middle, since names tend to differ at the end."""
    text = "".join(c if ord(c) in _glyphs() else ascii(c)[1:-1] for c in printable(text))
    return text if len(text) <= limit else f"{text[: (limit - 1) // 2]}…{text[-(limit // 2) :]}"


def _si_number(value: float, _: object = None) -> str:
    for size, prefix in ((1e12, "T"), (1e9, "G"), (1e6, "M"), (1e3, "k")):
        if size <= abs(value) < 1e15:
            return f"{value / size:.6g}{prefix}"
    return f"{value:.6g}"


def number_axis(axis: Axis, *, whole: bool = False, ticks: int = 6) -> None:
    """Ticks such as 0.02 and 5M. Call it once the scale and the limits are set."""
    if axis.get_scale() == "log":
        decades = float(np.ptp(np.log10(axis.get_view_interval())))
        steps = (1, 2, 5) if decades < ticks / 3 else (1, 3) if decades < ticks / 2 else (1,)
        axis.set_major_locator(ticker.LogLocator(subs=steps, numticks=ticks + 3))
        axis.set_minor_locator(ticker.NullLocator())
    else:
        axis.set_major_locator(ticker.MaxNLocator(ticks, steps=[1, 2, 5, 10], integer=whole, min_n_ticks=1))
    axis.set_major_formatter(ticker.FuncFormatter(_si_number))


def placeholder(axes: Axes, words: str) -> None:
    """Show words in place of a plot."""
    axes.text(0.5, 0.5, words, ha="center", va="center", color="#666666", transform=axes.transAxes)
    axes.set(xticks=[], yticks=[])


def worker_map(
    axes: Axes, cells: NDArray[Any], names: Sequence[str], span: tuple[float, float], **colours: Any
) -> AxesImage:
    """A row for each worker, and as many of their names as fit."""
    fits = len(names) <= axes.bbox.height
    image = axes.imshow(
        cells,
        aspect="auto",
        interpolation="nearest" if fits else "hanning",
        extent=(*span, len(names) - 0.5, -0.5),
        **colours,
    )
    name_rows(axes, names)
    return image


def name_rows(axes: Axes, names: Sequence[str]) -> None:
    """Label rows 0, 1, … with as many of the names as fit."""
    most = max(int(axes.bbox.height / DPI / 0.15), 1)
    rows = range(0, len(names), 1 if len(names) <= most else -(-len(names) // min(most, 10)))
    axes.set_yticks(rows, [fit_text(names[row], 14) for row in rows], fontsize=8.5)
    axes.tick_params(axis="y", length=2)


def colour_bar(axes: Axes, image: AxesImage, *, whole: bool = False) -> None:
    bar = axes.figure.colorbar(image, cax=axes.inset_axes((1.02, 0, 0.025, 1)))
    number_axis(bar.ax.yaxis, whole=whole, ticks=4)
