"""`make test` skips what needs a heavy package, and `make test-all` lets none of it skip."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

CASES = """
import pytest

@pytest.mark.needs("json")
def test_present(): pass

@pytest.mark.needs("a_package_that_is_absent")
def test_absent(): pass

@pytest.mark.needs("json")
def test_skips_itself(): pytest.skip("no launcher")

@pytest.mark.needs("petsc4py")
def test_petsc(): pytest.skip("not built")

def test_unmarked(): pytest.skip("another platform")
"""


@pytest.mark.parametrize(
    ("test_all", "outcomes"),
    [
        ("0", "SKIPPED SKIPPED SKIPPED SKIPPED SKIPPED"),
        ("1", "PASSED ERROR FAILED SKIPPED SKIPPED"),
    ],
)
def test_a_marked_test_skips_by_default_and_may_not_in_the_full_run(tmp_path, test_all, outcomes):
    shutil.copy(Path(__file__).with_name("conftest.py"), tmp_path)
    (tmp_path / "test_cases.py").write_text(CASES)
    variables = {"GTRS_TEST_ALL": test_all, "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}
    command = [sys.executable, "-m", "pytest", "-v"]
    done = subprocess.run(
        command, cwd=tmp_path, env=os.environ | variables, capture_output=True, text=True
    )
    assert re.findall(r"^test_cases.py::\w+ ([A-Z]+)", done.stdout, re.M) == outcomes.split()
    assert done.returncode == int(test_all)
