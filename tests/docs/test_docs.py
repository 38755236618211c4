"""The manual's code runs, and its links and reference are complete."""

import re
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
from support.frameworks import marks_for

import gtrs

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]
CODE = {page: re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.S) for page in PAGES}
# A block of text right after a block of code is what that code prints.
OUTPUT = re.compile(r"```python\n(?:(?!```).)*```\n\n```text\n(.*?)```", re.S)
NUMBER = re.compile(r"-?\d+\.?\d*(?:e[-+]\d+)?")
SHOWN_DIGITS = 1e-8  # the last ones depend on the machine


def words_and_numbers(text):
    text = re.sub(r"nit: \d+", "", text)  # and so may the count of iterations
    return NUMBER.sub("#", text).split(), [float(number) for number in NUMBER.findall(text)]


@pytest.mark.parametrize(
    "page",
    [pytest.param(p, id=p.name, marks=marks_for("\n".join(CODE[p]))) for p in PAGES if CODE[p]],
)
def test_the_code_on_a_page_runs_and_prints_what_the_page_shows(page, capsys, monkeypatch):
    source = "\n".join(CODE[page])
    if marks_for(source):  # a framework's threads and settings would outlast the test
        subprocess.run([sys.executable, "-c", source], check=True, timeout=300)
        return
    plt.switch_backend("agg")
    monkeypatch.setattr(plt, "show", lambda: None)
    exec(compile(source, page, "exec"), {"__name__": "__main__"})
    plt.close("all")
    words, numbers = words_and_numbers("".join(OUTPUT.findall(page.read_text("utf-8"))))
    printed = words_and_numbers(capsys.readouterr().out)
    assert printed == (words, pytest.approx(numbers, rel=SHOWN_DIGITS))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_reference_covers_every_public_name():
    reference = (ROOT / "docs" / "reference.md").read_text("utf-8")
    public = [name for name in dir(gtrs) if not name.startswith("_")]
    assert [name for name in public if f"gtrs.{name}" not in reference] == []


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text("utf-8")
    links = [f"({page.relative_to(ROOT).as_posix()})" for page in PAGES[1:]]
    assert [link for link in links if link not in readme] == []
