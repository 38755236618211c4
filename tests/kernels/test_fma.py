"""Error-free products are exact with the processor's instruction and without it."""

import ctypes
import importlib.machinery
import math
import subprocess
import sys
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest
from support.compiled import HEADERS, needs_compiler

import gtrs_ext
from gtrs_ext._matrix.maps import ExplicitMap
from gtrs_ext._matrix.twofold import twofold_product

LARGEST = sys.float_info.max
PROGRAM = """
#include "fma.h"
double chosen(double a, double b, double c) { return gtrs_fma(a, b, c); }
double emulated(double a, double b, double c) { return gtrs_emulated_fma(a, b, c); }
"""


def pairs(count):
    """Factors whose product's error does not underflow. Many have a half that must be rounded."""
    rng = np.random.default_rng(0)
    patterns = [2**53 - 1, 2**52 + 1, 2**52 + 2**26, 2**52 + 2**26 - 1, 2**53 - 2**26 + 1]
    mantissas = rng.integers(2**52, 2**53, (count, 2))
    mantissas = np.where(rng.random((count, 2)) < 0.3, rng.choice(patterns, (count, 2)), mantissas)
    signed = mantissas * rng.choice([-1.0, 1.0], (count, 2))
    extremes = [(LARGEST, 0.7), (0.3, -LARGEST), (LARGEST, 1e-310), (5e-324, 1e300), (0.0, LARGEST)]
    root = math.nextafter(2.0**512, 0)
    return [
        *np.ldexp(signed, rng.integers(-500, 400, (count, 2), np.intc)).tolist(),
        *extremes,
        (root, root),
    ]


def test_the_built_kernels_find_the_rounding_error_of_a_product_exactly():
    for a, b in pairs(300)[:300]:
        M = ExplicitMap(np.array([[a]]))
        high, low, _ = twofold_product(M, [b], [0.0], 0, 0)
        assert Fraction(high[0]) + Fraction(low[0]) == Fraction(a) * Fraction(b)


@pytest.fixture(scope="module", params=["chosen", "emulated"])
def fma(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("fma")
    (folder / "use.c").write_text(PROGRAM)
    command = ["cc", "-O3", "-shared", "-fPIC", f"-I{HEADERS}", "use.c", "-o", "use.so"]
    subprocess.run(command, cwd=folder, check=True)
    return ctypes.CFUNCTYPE(*[ctypes.c_double] * 4)((request.param, ctypes.CDLL(folder / "use.so")))


@needs_compiler("cc")
def test_the_error_of_a_product_is_exact(fma):
    for a, b in pairs(5000):
        assert Fraction(fma(a, b, -a * b)) == Fraction(a) * Fraction(b) - Fraction(a * b)


@needs_compiler("cc")
@pytest.mark.parametrize("share", [-1 - 2.0**-52, -1 + 2.0**-50, -0.7, -0.4, 1e-9, -1e-17])
def test_a_general_sum_is_within_a_unit_in_the_last_place(fma, share):
    for a, b in pairs(1000)[:1000]:
        exact = Fraction(a) * Fraction(b) + Fraction(c := share * (a * b))
        assert abs(Fraction(fma(a, b, c)) - exact) <= math.ulp(exact)


@needs_compiler("cc")
def test_what_is_not_finite_stays_so(fma):
    assert fma(LARGEST, 4, 1) == fma(math.inf, 2, 1) == fma(1, 2, math.inf) == math.inf
    assert math.isnan(fma(math.nan, 1, 1)) and math.isnan(fma(math.inf, 0, 1))


@needs_compiler("nm")
@pytest.mark.skipif(sys.platform != "linux", reason="reads ELF symbols")
def test_no_module_calls_the_c_librarys_fma():
    suffixes = tuple(s for s in importlib.machinery.EXTENSION_SUFFIXES if s != ".so")
    files = [f for p in gtrs_ext.__path__ for f in Path(p).rglob("*") if f.name.endswith(suffixes)]
    listing = subprocess.check_output(
        ["nm", "-A", "--dynamic", "--undefined-only", *files], text=True
    )
    lines = [line.split() for line in listing.splitlines()]
    assert any(line[-1].startswith("memcpy") for line in lines)
    assert [line[0] for line in lines if line[-1].partition("@")[0] == "fma"] == []
