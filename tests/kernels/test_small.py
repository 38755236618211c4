"""Our own Cholesky factorisation and eigensolver, against NumPy's, on both sides of SMALL_ORDER."""

import ctypes

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support.compiled import exported
from support.problems import with_spectrum

from gtrs_ext._linalg import small

EPS = np.finfo(float).eps
ORDERS = [1, 2, 3, 4, 7, 8, 13, 40, 80, 81, 150]
SIZE, ARRAY = ctypes.c_ssize_t, np.ctypeslib.ndpointer(float, flags="C")


cholesky = exported(small, "cholesky", SIZE, SIZE, ARRAY)
cholesky_solve = exported(small, "cholesky_solve", None, SIZE, SIZE, ARRAY, ARRAY)
invert_factor = exported(small, "invert_factor", None, SIZE, ARRAY)
eigh = exported(small, "eigh", ctypes.c_int, SIZE, ARRAY, ARRAY, ARRAY)


def definite(n):
    return with_spectrum(np.random.default_rng(n), np.geomspace(1, 100, n))


@pytest.mark.parametrize("n", ORDERS)
def test_the_factor_its_solve_and_its_inverse_are_numpys(n):
    A, v = definite(n), np.cos(np.arange(n))
    M, x, expected = A.copy(), v.copy(), np.linalg.cholesky(A)
    assert cholesky(n, M) == n
    assert_allclose(np.tril(M), expected, atol=1e-13, rtol=0)
    cholesky_solve(n, n, M, x)
    assert_allclose(x, np.linalg.solve(A, v), atol=1e-13, rtol=0)
    invert_factor(n, M)
    assert_allclose(M, np.linalg.inv(expected), atol=1e-13, rtol=0)


@pytest.mark.parametrize("n", ORDERS[1:])
@pytest.mark.parametrize("entry", [1e3, np.nan, np.inf])
@pytest.mark.parametrize("column", ["first", "diagonal"])
def test_the_factorisation_stops_at_the_first_bad_pivot(n, entry, column):
    A, k = definite(n), n // 2
    j = 0 if column == "first" else k
    A[k, j] = A[j, k] = -entry if entry == 1e3 else entry
    M = A.copy()
    assert cholesky(n, M) == k
    assert_allclose(np.tril(M[:k, :k]), np.linalg.cholesky(A[:k, :k]), atol=1e-13, rtol=0)


def matrices(n):
    rng, steps = np.random.default_rng(n), np.arange(n)
    M, beside = rng.normal(size=(n, n)), np.eye(n, k=1) + np.eye(n, k=-1)
    grades = np.geomspace(1, 1e-100, n)
    yield M + M.T
    yield np.zeros((n, n))
    yield np.ones((n, n))
    yield np.diag(np.cos(steps))
    yield np.diag(abs(steps - (n - 1) / 2)) + beside  # Wilkinson's, with close pairs
    yield with_spectrum(rng, steps % 3 - 1.0)
    yield grades[:, None] * (M + M.T) * grades


@pytest.mark.parametrize("n", ORDERS)
@pytest.mark.parametrize("scale", [2.0**-900, 1.0, 2.0**900])
def test_eigenvalues_are_numpys_and_eigenvectors_orthonormal(n, scale):
    for A in matrices(n):
        rows, values = scale * A, np.empty(n)
        assert eigh(n, rows, values, np.empty(2 * n * n + 12 * n + 4))
        expected, error = np.linalg.eigvalsh(A), 8 * n * EPS
        norm = abs(expected).max()
        assert abs(values / scale - expected).max() <= error * norm
        assert abs(rows @ rows.T - np.eye(n)).max() <= error
        assert abs(rows @ A - (values / scale)[:, None] * rows).max() <= error * norm
