"""Every call of BLAS and LAPACK passes SciPy's own integer type, which may have 64 bits."""

import re
import subprocess
import sys
from pathlib import Path

import pytest
import scipy.linalg

ROOT = Path(__file__).parents[2]
CIMPORT = re.compile(r"^from scipy\.linalg\.cython_\w+ cimport (\([^)]*\)|.*)", re.M)
CALLERS = [
    f for f in sorted(ROOT.glob("gtrs_ext/**/*.pyx")) if CIMPORT.search(f.read_text("utf-8"))
]


@pytest.mark.parametrize("source", CALLERS, ids=lambda source: source.stem)
def test_a_caller_compiles_against_the_declarations_of_an_ilp64_scipy(source, tmp_path):
    """Cython refuses a pointer to an int where one to an int64_t is declared."""
    pytest.importorskip("Cython")
    names = re.findall(r"\w+", " ".join(CIMPORT.findall(source.read_text("utf-8"))))
    (folder := tmp_path / "scipy" / "linalg").mkdir(parents=True)
    for package in (folder, folder.parent):
        (package / "__init__.pxd").touch()
    start = "from libc.stdint cimport int64_t\nctypedef double d\nctypedef int64_t blas_int\n"
    declared = []
    for file in ("cython_blas.pxd", "cython_lapack.pxd"):
        text = Path(scipy.linalg.__file__).with_name(file).read_text()
        lines = re.findall(rf"^cdef \w+ (?:{'|'.join(names)})\(.*\n", text, re.M)
        (folder / file).write_text(start + re.sub(r"\bint \*", "int64_t *", "".join(lines)))
        declared += lines
    assert len(declared) == len(names)
    (tmp_path / "scipy_integer.pxd").write_text("from scipy.linalg.cython_blas cimport blas_int\n")
    command = [sys.executable, "-m", "cython", "-3", "-X", "cdivision=True,cpow=True"]
    command += ["-I", tmp_path, "-I", ROOT, source, "-o", tmp_path / "out.c"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "int64_t *" in (tmp_path / "out.c").read_text("utf-8")
