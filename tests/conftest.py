"""Shared fixtures, and the `needs` marker for tests of the heavy optional packages.

A test marked ``needs("torch")`` runs only with GTRS_TEST_ALL=1, which `make test-all` sets, and
then a skip counts as a failure. Import such a package inside a test or a fixture, so that
collecting the tests does not load it.
"""

import importlib.util
import os

import pytest
from threadpoolctl import threadpool_limits

TEST_ALL = os.environ.get("GTRS_TEST_ALL") == "1"
MAY_BE_MISSING = "petsc4py"  # it takes 20 minutes to compile, so test-all does not install it


def needed_by(item):
    return sorted({package for mark in item.iter_markers("needs") for package in mark.args})


def pytest_runtest_setup(item):
    needed = needed_by(item)
    if needed and not TEST_ALL:
        pytest.skip(f"needs {' and '.join(needed)}: run make test-all, or set GTRS_TEST_ALL=1")
    if missing := [package for package in needed if importlib.util.find_spec(package) is None]:
        pytest.skip(f"not installed: {' and '.join(missing)}")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    report = yield
    needed = needed_by(item)
    is_skip = report.skipped and not hasattr(report, "wasxfail")
    if TEST_ALL and is_skip and needed and MAY_BE_MISSING not in needed:
        report.outcome = "failed"
        report.longrepr = f"With GTRS_TEST_ALL=1 this test may not skip. {report.longrepr[2]}"
    return report


@pytest.fixture(scope="module")
def one_thread():
    """On a busy machine, waiting threads make these small problems a hundred times slower."""
    with threadpool_limits(1):
        yield
