"""Installs gtrs as users will, outside the checkout, and solves with each engine: make packages.

A wheel built from the sdist gets the oldest NumPy and SciPy that pyproject.toml allows, and then,
with the oldest version of each extra in turn, runs that extra's tests. EXTRAS names the ones to
try; the default is all, of which PyTorch may take gigabytes. HEAD is then installed from a git URL,
and the sdist on each further interpreter in PYTHONS.
"""

import os
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
PYTHONS = os.environ.get("PYTHONS", "python3.12 python3.13").split()
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
OPTIONAL = PROJECT["optional-dependencies"]
FOR_DEVELOPERS = {"test", "dev", "peers"}  # these follow the latest versions
EXTRAS = os.environ.get("EXTRAS", " ".join(sorted(OPTIONAL.keys() - FOR_DEVELOPERS))).split()
TEST_TOOLS = ["pytest", "hypothesis", "pandas", "threadpoolctl"]
LIBRARIES = {"mpi": ["mpich"]}  # that an extra leaves to the system
# An extra's tests are those with its name, in the files with its name and in these.
SHARED_TESTS = {"progress": "test_batch.py", "torch": "test_layers.py", "jax": "test_layers.py"}
CHECK = """
import pathlib, sys, numpy as np, scipy, scipy.sparse as sp, gtrs, gtrs_ext._core.threads as threads
H = sp.diags_array([-1.0, 1, -1], offsets=[-1, 0, 1], shape=(900, 900))
for method in ("dense", "subspace", "minimax"):
    result = gtrs.solve_trs(H, np.zeros(900), 1.0, method=method)
    assert result.success and abs(result.fun - 0.5 + np.cos(np.pi / 901)) < 1e-8, result
assert gtrs.solve_batch(np.eye(2), [[3, 4]], 0, np.eye(2), None, -1).success.all()
for name in ("gtrs/py.typed", "gtrs_ext/_core/control.pyi", "gtrs_ext/api.pxd"):
    assert pathlib.Path(gtrs.get_include(), name).exists(), name
print(sys.version.split()[0], np.__version__, scipy.__version__, threads.threads(0), "threads")
"""


def oldest(requirements):
    if unbounded := [requirement for requirement in requirements if ">=" not in requirement]:
        sys.exit(f"pyproject.toml declares no oldest version of {', '.join(unbounded)}")
    return [requirement.replace(">=", "==") for requirement in requirements]


def tests_of(extra):
    """Python's arguments for them."""
    patterns = [f"test_{extra}*.py", *([SHARED_TESTS[extra]] if extra in SHARED_TESTS else [])]
    files = sorted(file for pattern in patterns for file in (ROOT / "tests").rglob(pattern))
    if not files:
        sys.exit(f"the extra {extra} has no tests")
    options = ["-q", "--disable-warnings", "-p", "no:cacheprovider"]
    return ["-m", "pytest", *options, "-k", extra, *files]


def check(label, python, requirements, folder, arguments=("-c", CHECK), **variables):
    environment = os.environ | variables
    environment.pop("PYTHONPATH", None)
    with tempfile.TemporaryDirectory(dir=folder) as venv:
        subprocess.run([python, "-m", "venv", venv], check=True)
        environment["PATH"] = f"{venv}/bin{os.pathsep}{environment['PATH']}"
        install = [f"{venv}/bin/pip", "install", "-q", "--no-cache-dir", *requirements]
        subprocess.run(install, check=True, cwd=folder, env=environment)
        print(f"{label}: ", end="", flush=True)
        subprocess.run([f"{venv}/bin/python", *arguments], check=True, cwd=folder, env=environment)


with tempfile.TemporaryDirectory() as name:
    folder = Path(name)
    subprocess.run([sys.executable, "-m", "build", "-q", "-o", folder, ROOT], check=True)
    (sdist,), (wheel,) = folder.glob("*.tar.gz"), folder.glob("*.whl")  # built from the sdist
    base = [wheel, *oldest(PROJECT["dependencies"])]
    check("wheel, oldest dependencies", sys.executable, base, folder)
    for extra in EXTRAS:
        pins = oldest(OPTIONAL[extra])
        wanted = [*base, *pins, *TEST_TOOLS, *LIBRARIES.get(extra, ())]
        check(", ".join(pins), sys.executable, wanted, folder, tests_of(extra), GTRS_TEST_ALL="1")
    check("git URL", sys.executable, [f"git+{ROOT.as_uri()}"], folder)
    for python in PYTHONS:
        check(f"sdist, {Path(python).name}", python, [sdist], folder)
