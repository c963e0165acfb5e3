"""The HTML page. Every method takes plain text and escapes it, so no caller handles markup."""

import base64
import html
import io
import json
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from matplotlib.figure import Figure

from ..common.files import numbered
from ..common.text import printable

PAGE_MARK = '<meta name="generator" content="gradcode report">'
STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c1c1c; background: white; max-width: 1200px;
  margin: 2em auto; padding: 0 1em; overflow-wrap: break-word }
h1 { font-size: 1.6em; margin-bottom: .2em }
h2 { font-size: 1.2em; margin: 1.8em 0 .5em; border-bottom: 1px solid #ddd }
figure { margin: 1em 0 }
img { width: 100%; height: auto }
figcaption { color: #555; font-size: .9em }
.table { overflow-x: auto; margin: .8em 0 }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; font-size: .93em }
th, td { padding: .25em .7em; text-align: right; border-bottom: 1px solid #e4e4e4; vertical-align: top }
th { border-color: #888; vertical-align: bottom }
td { white-space: nowrap }
th:first-child, td:first-child, .words th, .words td { text-align: left; white-space: normal }
th:first-child, td:first-child { min-width: 8em; max-width: 22em }
details { margin: .4em 0; padding: .3em .8em; border: 1px solid #ddd; border-radius: 4px }
summary { cursor: pointer; font-weight: 600 }
"""


def picture_mark(name: str) -> str:
    """In a PNG's metadata. It holds the file's name, so a copy under another name is the user's own."""
    return f"gradcode report: {name}"


def number(value: float | None) -> str:
    return "n/a" if value is None or math.isnan(value) else f"{value:.4g}"


def _text(words: str) -> str:
    return html.escape(printable(words))


def _flat(config: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    for key, value in config.items():
        if isinstance(value, dict) and not prefix:
            yield from _flat(value, f"{key}.")
        else:
            yield prefix + key, json.dumps(value, ensure_ascii=False)


class Page:
    """An HTML page that is being put together, and its pictures."""

    def __init__(self, title: str) -> None:
        self.title = title
        self.pictures: dict[str, bytes] = {}  # PNG, by file name
        self._body = [f"<h1>{_text(title)}</h1>"]

    def heading(self, words: str) -> None:
        self._body.append(f"<h2>{_text(words)}</h2>")

    def paragraph(self, words: str) -> None:
        self._body.append(f"<p>{_text(words)}</p>")

    def table(self, head: Sequence[str], rows: Sequence[Sequence[str]], *, words: bool = False) -> None:
        """Cells are aligned as numbers, unless they are `words`."""
        self._body.append(f'<div class="table{" words" if words else ""}"><table>')
        for tag, cells in [("th", head), *(("td", row) for row in rows)]:
            self._body.append(f"<tr>{''.join(f'<{tag}>{_text(cell)}</{tag}>' for cell in cells)}</tr>")
        self._body.append("</table></div>")

    def settings(self, config: Mapping[str, Any]) -> None:
        if rows := list(_flat(config)):
            self.heading("Settings")
            self.table(("key", "value"), rows, words=True)

    def picture(self, title: str, figure: Figure, caption: str) -> None:
        """The file is named after the title's letters and digits."""
        stem = "-".join(re.findall(r"[a-z0-9]+", title.lower()))[:60]
        name = next(f"{each}.png" for each in numbered(stem) if f"{each}.png" not in self.pictures)
        png = io.BytesIO()
        figure.savefig(png, format="png", metadata={"Software": picture_mark(name)})
        self.pictures[name] = png.getvalue()
        source = f"data:image/png;base64,{base64.b64encode(png.getvalue()).decode()}"
        self._body.append(
            f'<figure><img alt="{_text(title)}" src="{source}">'
            f"<figcaption>{_text(caption)} (report/{name})</figcaption></figure>"
        )

    @contextmanager
    def details(self, summary: str) -> Iterator[None]:
        self._body.append(f"<details><summary>{_text(summary)}</summary>")
        yield
        self._body.append("</details>")

    def html(self) -> str:
        head = (
            f'<!doctype html>\n<html lang="en"><head><meta charset="utf-8">{PAGE_MARK}\n'
            '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
            f'<link rel="icon" href="data:,"><title>{_text(self.title)}</title>\n'
            f"<style>{STYLE}</style></head><body>"
        )
        return "\n".join([head, *self._body, "</body></html>\n"])
