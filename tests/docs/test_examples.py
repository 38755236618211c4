"""Every example runs, and checks itself against the truth that it planted."""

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
    done = subprocess.run([sys.executable, script], capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    assert done.stdout
