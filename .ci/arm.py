"""Builds for Linux on aarch64, and runs pytest with the given arguments under qemu: make test-arm.

qemu has ARM's arithmetic, with its fused products. It does not reorder memory as ARM does.
"""

import compileall
import os
import re
import shlex
import subprocess
import sys

import numpy as np
import scipy
from cross import (
    ROOT,
    TEST_SETTINGS,
    TEST_TOOLS,
    build,
    install_wheels,
    private_apt,
    pytest_arguments,
    require,
    run,
)

FOLDER = ROOT / "build" / "arm"
SYSTEM, PACKAGES, PYTHON = FOLDER / "system", FOLDER / "site-packages", FOLDER / "python"


def fetch_python() -> None:
    apt = private_apt(FOLDER / "apt", "deb", "arm64")
    wanted = ["python3.11", "libpython3.11-dev", "libstdc++6"]
    run(*apt, "install", "--download-only", "--no-install-recommends", *wanted)
    for package in sorted((FOLDER / "apt" / "archives").glob("*.deb")):
        run("dpkg-deb", "--extract", package, SYSTEM)
    for link in [path for path in SYSTEM.rglob("*") if path.is_symlink()]:
        if (target := link.readlink()).is_absolute() and not target.is_relative_to(SYSTEM):
            link.unlink()
            link.symlink_to(SYSTEM / target.relative_to("/"))
    libraries = f"numpy=={np.__version__}", f"scipy=={scipy.__version__}"
    platforms = [f"manylinux{kind}_aarch64" for kind in ("_2_28", "_2_27", "_2_26", "2014")]
    install_wheels(PACKAGES, platforms, *libraries, *TEST_TOOLS)
    if sys.version_info[:2] == (3, 11):  # then its byte code serves, and qemu need not make any
        compileall.compile_dir(PACKAGES, quiet=2, rx=re.compile(r"packages/.*/tests/"))


def write_launcher() -> None:
    """It gives its own name to Python as sys.executable, so that tests can start Python again."""
    variables = f"PYTHONHOME={SYSTEM}/usr", f"PYTHONPATH={FOLDER}/lib:{PACKAGES}"
    # On this processor OpenBLAS takes plain NEON kernels, which qemu runs far faster than SVE.
    qemu = "qemu-aarch64", "-cpu", "neoverse-n1", "-L", str(SYSTEM), "-0", str(PYTHON)
    command = shlex.join(["env", *variables, *qemu, f"{SYSTEM}/usr/bin/python3.11"])
    PYTHON.write_text(f'#!/bin/sh\nexec {command} "$@"\n')
    PYTHON.chmod(0o755)


require("gcc-aarch64-linux-gnu", "libc6-dev-arm64-cross", "qemu-user")
if not PYTHON.exists():
    fetch_python()
write_launcher()
# Named in CC, the target's headers come before those of the Python that runs setup.py.
headers = f"-I{SYSTEM}/usr/include/python3.11", f"-I{PACKAGES}/numpy/_core/include"
build(
    FOLDER,
    suffix=".cpython-311-aarch64-linux-gnu.so",
    platform="linux-aarch64",
    CC=shlex.join(["aarch64-linux-gnu-gcc", *headers, f"-idirafter{SYSTEM}/usr/include"]),
    CFLAGS="-DNDEBUG -Wall",  # in place of this Python's, which may name its own processor
    LDSHARED="aarch64-linux-gnu-gcc -shared",
)
tests = subprocess.run([PYTHON, *pytest_arguments()], cwd=ROOT, env=os.environ | TEST_SETTINGS)
sys.exit(tests.returncode)
