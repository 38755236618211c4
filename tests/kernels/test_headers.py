"""simd.h with each compiler: its inlined functions, and its AVX2 copies of kernels."""

import platform
import subprocess

import pytest
from support.compiled import HEADERS, needs_compiler

COMPILERS = [pytest.param(name, marks=needs_compiler(name)) for name in ("gcc", "clang")]
PROGRAM = """
#include "simd.h"
static inline GTRS_INLINED void first(void) {}
static GTRS_INLINED void second(void) {}
int main(void) { first(); second(); return 0; }
"""
KERNEL = """
#include "simd.h"
GTRS_CLONED void add(double *x, const double *y) { gtrs_store(x, gtrs_load(x) + gtrs_load(y)); }
"""


@pytest.mark.parametrize("compiler", COMPILERS)
def test_inlined_functions_compile_without_a_warning(compiler, tmp_path):
    """In both of the ways that Cython declares one."""
    (tmp_path / "use.c").write_text(PROGRAM)
    command = [compiler, "-Wall", "-c", f"-I{HEADERS}", "use.c"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")


@pytest.mark.parametrize("compiler", COMPILERS)
def test_a_cloned_kernel_has_a_copy_with_wide_registers(compiler, tmp_path):
    if (platform.machine(), platform.libc_ver()[0]) != ("x86_64", "glibc"):
        pytest.skip("dispatch needs x86-64 and glibc")
    version = int(subprocess.check_output([compiler, "-dumpversion"]).split(b".")[0])
    if version < {"gcc": 12, "clang": 14}[compiler]:
        pytest.skip(f"{compiler} {version} is too old to dispatch")
    (tmp_path / "use.c").write_text(KERNEL)
    command = [compiler, "-O2", "-S", f"-I{HEADERS}", "use.c", "-o", "-"]
    assert "%ymm" in subprocess.check_output(command, cwd=tmp_path, text=True)
