"""Installs a wheel outside the checkout, where no compiler is on the path, and tests it there.

python check_wheel.py WHEEL TEST_FILES...
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
TEST_TOOLS = ["pytest", "hypothesis", "pandas", "threadpoolctl", "tqdm"]
IS_INSTALLED = "import sys, gtrs_ext.api as api; assert api.__file__.startswith(sys.prefix), api"

wheel, *tests = (Path(argument).resolve() for argument in sys.argv[1:])
with tempfile.TemporaryDirectory() as venv:
    subprocess.run([sys.executable, "-m", "venv", venv], check=True)
    environment = {k: v for k, v in os.environ.items() if k not in ("PYTHONPATH", "CC")}
    environment["PATH"] = f"{venv}/bin"
    for arguments in (
        ["-m", "pip", "install", "-q", "--no-compile", "--only-binary=:all:", wheel, *TEST_TOOLS],
        ["-c", IS_INSTALLED],
        [ROOT / "examples" / "demo.py"],
        ["-m", "pytest", "-q", "-p", "no:cacheprovider", *tests],
    ):
        subprocess.run([f"{venv}/bin/python", *arguments], cwd=venv, env=environment, check=True)
