"""Precise evaluation and products against rational arithmetic, and passes over long rows."""

from __future__ import annotations

import numpy as np
import pytest
import scipy.sparse as sp
from support.judge import exact
from support.posed_problems import Posed as Stated

from gtrs._engines.least_squares.algebra import precise_product
from gtrs._model.quadratic import paired_forms
from gtrs_ext._gate.posed import Posed, bounding_diagonal
from gtrs_ext._linalg.long_rows import combination, lower_gram, measured_copy
from gtrs_ext._matrix.intake import from_dense


@pytest.mark.parametrize("store", [np.asarray, sp.csr_array])
def test_a_value_and_its_slopes_survive_cancellation(store):
    rng = np.random.default_rng(0)
    M, W, A = (rng.normal(size=shape) for shape in ((7, 5), (7, 7), (5, 5)))
    x, A = 1e7 * rng.normal(size=5), A + A.T
    stated = Stated(5, [(M, M @ x + rng.normal(size=7), W + W.T)], A, -A @ x)
    q = stated.build(store)
    at = Posed(paired_forms(q, q)[0]).at(x)
    value, gradient = stated.value(x), stated.exact()[:-1] @ exact(np.r_[x, 1])
    assert at.excess(float(value)) == pytest.approx(float(value - exact(float(value))), abs=1e-12)
    basis = rng.normal(size=(5, 3))
    assert at.slopes(basis) == pytest.approx((gradient @ exact(basis)).astype(float), rel=1e-13)
    assert 1 / 8 < at.allowance / stated.rounding(x) <= 1


def test_a_precise_product_keeps_six_more_digits():
    M = np.vander(np.linspace(0, 1, 30), 16) * 3.0 ** np.arange(16)
    T = np.linalg.inv(np.linalg.qr(M, mode="r"))
    expected = (exact(M) @ exact(T)).astype(float)
    assert abs(precise_product(M, T) - expected).max() < 1e-5 * abs(M @ T - expected).max()


def test_a_bounding_diagonal_bounds_and_follows_the_units():
    rng = np.random.default_rng(1)
    B, units = rng.normal(size=(6, 6)), 10.0 ** rng.uniform(-20, 20, 6)
    A = B @ B.T * units * units[:, None]
    roots = np.sqrt(bounding_diagonal(from_dense(A)))
    assert np.linalg.eigvalsh(abs(A) / roots / roots[:, None])[-1] <= 1 + 1e-14
    assert (roots**2 <= 6 * A.diagonal()).all()


@pytest.mark.parametrize("workers", [1, 3])
@pytest.mark.parametrize("n", [1, 259, 70_001])
def test_passes_over_long_rows_agree_with_numpy(n, workers):
    rng = np.random.default_rng(n)
    blocks, shares = [rng.normal(size=(rows, n)) for rows in (4, 1)], rng.normal(size=5)
    U = np.vstack(blocks)
    assert lower_gram(blocks, workers) == pytest.approx(np.tril(U @ U.T), abs=1e-14 * n)
    x, images, square = combination(blocks, shares, workers)
    assert abs(x - shares @ U).max() < 1e-14
    assert (images, square) == (pytest.approx(U @ x, abs=1e-13 * n), pytest.approx(x @ x))


def test_a_measured_copy_finds_the_largest_entry_or_a_nan():
    A = np.random.default_rng(2).normal(size=(3, 100_001))
    copy, largest = measured_copy(A)
    assert np.array_equal(copy, A)
    assert largest == abs(A).max()
    A[0, 5] = np.nan
    assert np.isnan(measured_copy(A)[1])
