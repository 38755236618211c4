"""The manual's code runs, and its links and reference are complete."""

import re
import subprocess
import sys
from pathlib import Path

import pytest
from support.frameworks import marks_for

import gtrs

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
CODE = {page: re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.S) for page in PAGES}


@pytest.mark.parametrize(
    "page",
    [pytest.param(p, id=p.name, marks=marks_for("\n".join(CODE[p]))) for p in PAGES if CODE[p]],
)
def test_the_code_on_a_page_runs_and_its_assertions_hold(page):
    source = "\n".join(CODE[page])
    if marks_for(source):  # a framework's threads and settings would outlast the test
        subprocess.run([sys.executable, "-c", source], check=True, timeout=300)
    else:
        exec(compile(source, page, "exec"), {"__name__": "__main__"})


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_reference_covers_every_public_name():
    reference = (ROOT / "docs" / "reference.md").read_text("utf-8")
    public = [name for name in dir(gtrs) if not name.startswith("_")]
    assert [name for name in public if f"gtrs.{name}" not in reference] == []
