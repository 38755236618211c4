"""simd.h, in both of the ways that Cython declares an inlined function."""

import shutil
import subprocess
from pathlib import Path

import pytest

PROGRAM = """
#include "simd.h"
static inline GTRS_INLINED void first(void) {}
static GTRS_INLINED void second(void) {}
int main(void) { first(); second(); return 0; }
"""


@pytest.mark.parametrize("compiler", ["gcc", "clang"])
def test_inlined_functions_compile_without_a_warning(compiler, tmp_path):
    if not shutil.which(compiler):
        pytest.skip(f"no {compiler}")
    (tmp_path / "use.c").write_text(PROGRAM)
    headers = Path(__file__).parents[2] / "gtrs_ext" / "_core"
    command = [compiler, "-Wall", "-c", f"-I{headers}", "use.c"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
