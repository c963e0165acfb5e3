"""The docs' links lead somewhere, and the messages that they quote exist."""

import re
import tomllib
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def links(page):
    targets = [link.partition("#") for link in re.findall(r"\]\(([^)\s]+)\)", page.read_text())]
    return [((page.parent / path).resolve() if path else page, anchor) for path, _, anchor in targets]


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_resolve(page):
    assert [
        (path, at) for path, at in links(page) if not path.exists() or (at and at not in anchors(path))
    ] == []


def test_the_readme_lists_every_page():
    assert set(PAGES[1:]) - {path for path, _ in links(PAGES[0])} == set()


def test_troubleshooting_quotes_real_messages():
    folders = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"][
        "package-dir"
    ].values()
    source = "".join(path.read_text() for folder in folders for path in (ROOT / folder).rglob("*.py"))
    cells = re.findall(r"^\| (`.*?`) \|", (ROOT / "docs/guides/troubleshooting.md").read_text(), re.MULTILINE)
    quoted = re.findall(r"`(.*?)`", " ".join(cells))
    assert len(quoted) > 15
    assert [message for message in quoted if message not in source] == []
