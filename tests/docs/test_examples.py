"""Every example runs, and checks itself against the truth that it planted."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
from support.frameworks import marks_for

EXAMPLES = sorted((Path(__file__).parents[2] / "examples").glob("*.py"))


@pytest.mark.parametrize(
    "script", [pytest.param(s, id=s.stem, marks=marks_for(s.read_text())) for s in EXAMPLES]
)
def test_example_passes_its_own_checks(script):
    assert "assert " in script.read_text()
    headless = os.environ | {"MPLBACKEND": "agg"}
    done = subprocess.run(
        [sys.executable, script], capture_output=True, text=True, timeout=300, env=headless
    )
    assert done.returncode == 0, done.stderr
    assert done.stdout


@pytest.mark.parametrize("script", EXAMPLES, ids=lambda script: script.stem)
def test_the_gallery_shows_an_example_and_its_picture(script):
    gallery = (script.parents[1] / "docs" / "gallery.md").read_text("utf-8")
    assert f"(../examples/{script.name})" in gallery
    assert (f"(images/{script.stem}.png)" in gallery) == ("plt.show()" in script.read_text())
