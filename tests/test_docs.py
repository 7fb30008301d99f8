"""The manual names all that is public, its links lead somewhere, and each page's Python examples run."""

import re
import textwrap
from pathlib import Path
from typing import get_args

import pytest

import controllers
import estimators
from service.cli.app import app
from service.loop.requests import REQUESTS
from service.loop.tuner.events import Kind
from service.runtime.broker_alarms import ENDINGS
from service.runtime.runner import WARNINGS
from tests.released import surface

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^ *```python\n(.*?)^ *```", re.MULTILINE | re.DOTALL)
MANUAL = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
PAGES = [page for page in MANUAL if BLOCK.search(page.read_text("utf-8"))]


def test_there_are_examples():
    assert ROOT / "docs" / "estimators.md" in PAGES


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, names = page.read_text("utf-8"), {}
    for block in BLOCK.finditer(text):
        # Blank lines make a traceback point at the line in the page.
        source = "\n" * text.count("\n", 0, block.start(1)) + textwrap.dedent(block[1])
        exec(compile(source, str(page), "exec"), names)


def test_every_key_flag_request_event_and_python_name_is_there():
    keys = [
        fact.split()[1] for facts in surface.keys().values() for fact in facts if fact.startswith("takes ")
    ]
    flags = [fact.split()[0] for facts in surface.commands(app).values() for fact in facts if fact[0] == "-"]
    events = [*get_args(Kind), *WARNINGS, *ENDINGS, *(ending for ending, _ in ENDINGS.values())]
    names = {*keys, *flags, *REQUESTS, *events, *estimators.__all__, *controllers.__all__}
    assert {"min_off", "--keep-bad"} <= names
    text = "".join(page.read_text("utf-8") for page in MANUAL)
    code = " ".join(re.findall(r"```.*?```|`[^`\n]+`|^    [^\n]+", text, re.DOTALL | re.MULTILINE))
    assert names - set(re.findall(r"--[\w-]+|\w+", code)) == set()


def prose(page):
    return re.sub(r"```.*?```", "", page.read_text("utf-8"), flags=re.DOTALL)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", MANUAL, ids=lambda page: page.name)
def test_the_links_lead_somewhere(page):
    for link in re.findall(r"\]\((?!https?:)([^)]+)\)", prose(page)):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        assert target.exists(), link
        assert not anchor or anchor in anchors(target), link
