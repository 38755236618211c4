"""Installs gtrs as users will, outside the checkout, and solves with each engine: make packages.

A wheel built from the sdist gets the oldest NumPy and SciPy that pyproject.toml allows. PYTHONS
lists the interpreters for the sdist; the first also installs HEAD from a git URL, and builds with a
compiler that lacks OpenMP.
"""

import os
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
PYTHONS = os.environ.get("PYTHONS", "python3.11 python3.12 python3.13").split()
REQUIRED = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
NO_OPENMP = """#!/bin/sh
case "$*" in *-fopenmp*) exit 1;; esac
exec cc "$@"
"""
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


def check(label, python, requirements, folder, **variables):
    venv, environment = Path(tempfile.mkdtemp(dir=folder)), os.environ | variables
    environment.pop("PYTHONPATH", None)
    subprocess.run([python, "-m", "venv", venv], check=True)
    install = [venv / "bin/pip", "install", "-q", "--no-cache-dir", *requirements]
    subprocess.run(install, check=True, cwd=folder, env=environment)
    print(f"{label}: ", end="", flush=True)
    subprocess.run([venv / "bin/python", "-c", CHECK], check=True, cwd=folder, env=environment)


with tempfile.TemporaryDirectory() as name:
    folder = Path(name)
    subprocess.run([sys.executable, "-m", "build", "-q", "-o", folder, ROOT], check=True)
    (sdist,), (wheel,) = folder.glob("*.tar.gz"), folder.glob("*.whl")  # built from the sdist
    oldest = [requirement.replace(">=", "==") for requirement in REQUIRED]
    check("wheel, oldest dependencies", sys.executable, [wheel, *oldest], folder)
    for python in PYTHONS:
        check(f"sdist, {Path(python).name}", python, [sdist], folder)
    check("git URL", PYTHONS[0], [f"git+{ROOT.as_uri()}"], folder)
    compiler = folder / "cc-without-openmp"
    compiler.write_text(NO_OPENMP)
    compiler.chmod(0o755)
    check("no OpenMP", PYTHONS[0], [sdist], folder, CC=str(compiler))
