"""The product kernels and the intake of matrices, against NumPy and SciPy."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from gtrs_ext._core.control import Control
from gtrs_ext._linalg import dense_products
from gtrs_ext._matrix.gram import Gram
from gtrs_ext._matrix.intake import from_csr, from_dense, from_diagonal
from gtrs_ext._matrix.maps import ExplicitMap
from gtrs_ext._matrix.pencil import Pencil


def ragged(rng, n, per_row):
    """Symmetric, with empty rows, short rows and a few long ones."""
    rows = (n * rng.random(n * per_row // 2) ** 3).astype(int)
    columns = rng.integers(max(1, n - 3), size=rows.size)
    T = sp.coo_array((rng.standard_normal(rows.size), (rows, columns)), shape=(n, n))
    return (T + T.T).tocsr()


def prepared(S, wide=False):
    return from_csr(S.shape[0], S.data, S.indices, S.indptr, wide)


@pytest.mark.parametrize("workers", [1, 2])
@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.parametrize("n", [1, 7, 255, 256, 1000, 9001])
@pytest.mark.parametrize("overlap", [False, True])
def test_sparse_products_match_scipy_before_and_after_slicing(n, wide, workers, overlap):
    rng = np.random.default_rng(n)
    S0, S1, v = ragged(rng, n, 6), ragged(rng, n, 40), rng.standard_normal(n)
    if overlap:  # so that the patterns are merged
        S0 = S0 + 2 * S1
        S1 = S1 + ragged(rng, n, 6)
    pencil = Pencil(prepared(S0, wide), prepared(S1, wide), Control(workers=workers))
    for gamma in np.linspace(-1, 1, 15):
        assert_allclose(pencil.both_times(v), [S0 @ v, S1 @ v], atol=1e-11)
        assert_allclose(pencil.times(2.0, gamma, v), 2 * S0 @ v + gamma * S1 @ v, atol=1e-11)


def scattered(rng, rows, columns, shape):
    places = rows.astype(np.int32), columns.astype(np.int32)
    return sp.csr_array((rng.standard_normal(rows.size), places), shape=shape)


def assert_right_before_and_after_slicing(pencil, product0, product1, v):
    expected = np.array([product0(v), product1(v)])
    tolerance = 1e-12 * abs(expected).max()
    for step in range(40):
        pair = pencil.both_times(v)
        if step in (0, 39):
            assert abs(pair - expected).max() <= tolerance
            assert abs(pencil.times(2.0, -0.5, v) - [2.0, -0.5] @ expected).max() <= tolerance


@pytest.mark.parametrize("overlap", [False, True])
@pytest.mark.parametrize(
    ("n", "per_row", "reach"),
    [(65536, 2, 65536), (70001, 5, 70001), (140001, 1, 140001), (70001, 2, 900), (70001, 2, 32700)],
    ids=["one panel", "two panels", "32 bits", "a band", "a band of nearly 16 bits"],
)
def test_wide_matrices_match_scipy_in_each_form_of_the_columns(n, per_row, reach, overlap):
    rng = np.random.default_rng(n)

    def symmetric():
        rows = (n * rng.random(n * per_row) ** 2).astype(int)
        columns = rng.integers(np.maximum(rows - reach, 0), np.minimum(rows + reach, n))
        T = scattered(rng, rows, columns, (n, n))
        return T + T.T

    S0, S1 = symmetric(), symmetric()
    S1 = S0 + S1 if overlap else S1
    pencil = Pencil(prepared(S0), prepared(S1), Control(workers=2))
    assert_right_before_and_after_slicing(pencil, S0.dot, S1.dot, rng.standard_normal(n))


def assert_gram_is_right(M):
    v = np.random.default_rng(0).standard_normal(M.shape[1])
    pencil = Pencil(Gram(ExplicitMap(M)), from_diagonal(np.ones(v.size)), Control(workers=2))
    assert_right_before_and_after_slicing(pencil, lambda v: M.T @ (M @ v), np.copy, v)


@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize("shape", [(3000, 5000), (300, 70000), (1100, 140000)])
def test_rectangular_matrices_with_uneven_rows_match_scipy(shape, transposed):
    """Columns are used by Zipf's law, like words in documents."""
    rng, count = np.random.default_rng(0), 150_000
    columns = (shape[1] ** rng.random(count)).astype(int) - 1
    M = scattered(rng, rng.integers(shape[0], size=count), columns, shape)
    assert_gram_is_right(M.T.tocsr() if transposed else M)


@pytest.mark.parametrize("columns", [500, 300_000], ids=["16 bits", "32 bits"])
@pytest.mark.parametrize("last", [1.0, 1 + 2.0**-30, 1e40])
def test_counts_are_stored_in_single_precision_without_loss(last, columns):
    rng = np.random.default_rng(0)
    places = rng.integers(1000, size=4000), rng.integers(columns, size=4000)
    M = sp.csr_array((rng.integers(1, 4, 4000).astype(float), places), shape=(1000, columns))
    M.data[-1] = last
    assert_gram_is_right(M)


def test_a_wide_matrix_may_have_unsorted_rows():
    rng = np.random.default_rng(0)
    columns = rng.integers(70000, size=8000)
    M = sp.csr_array((rng.random(8000), columns, np.arange(0, 8001, 8)), shape=(1000, 70000))
    assert not M.has_sorted_indices
    assert_gram_is_right(M)


@pytest.mark.parametrize("n", [1, 5, 33, 500])
def test_dense_and_diagonal_products_match_numpy(n):
    rng = np.random.default_rng(n)
    B, d, v = rng.standard_normal((n, n)), rng.standard_normal(n), rng.standard_normal(n)
    pencil = Pencil(from_dense(B), from_diagonal(d), Control())
    A = (B + B.T) / 2
    assert_allclose(pencil.both_times(v), [A @ v, d * v], atol=1e-12)
    for w0, w1 in [(1, 2), (0, 3), (-2, 0), (0, 0)]:
        assert_allclose(pencil.times(w0, w1, v), w0 * A @ v + w1 * d * v, atol=1e-12)


@pytest.mark.parametrize("threads", [1, 2, 5])
@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize(
    "shape", [(0, 3), (3, 0), (1, 1), (7, 3), (10, 9001), (9001, 10), (5003, 51), (131, 2101)]
)
def test_rectangular_dense_products_match_numpy(shape, transposed, threads):
    rng = np.random.default_rng(0)
    M = rng.standard_normal(shape)
    A = M.T if transposed else M
    before, v = map(rng.standard_normal, A.shape)
    for plus, expected in [(None, -2 * A @ v), (before, before - 2 * A @ v)]:
        found = dense_products.times(M, v, -2.0, transposed, plus, threads)
        assert_allclose(found, expected, atol=1e-11)


def test_the_norm_of_an_explicit_matrix_is_its_largest_row_sum():
    S = ragged(np.random.default_rng(0), 300, 8)
    for matrix in (prepared(S), from_dense(S.toarray())):
        assert matrix.norm == pytest.approx(abs(S).sum(axis=1).max())


@settings(derandomize=True, max_examples=300, deadline=None)
@given(st.integers(0, 2**32), st.sampled_from(["data", "indices", "indptr"]), st.integers(-2, 17))
@pytest.mark.parametrize(("n", "per_row"), [(6, 4), (16, 200)], ids=["mirrored", "hashed"])
def test_csr_arrays_pass_intake_only_if_sound(n, per_row, seed, part, value):
    rng = np.random.default_rng(seed)
    S = ragged(rng, n, per_row)
    arrays = {name: getattr(S, name).copy() for name in ("data", "indices", "indptr")}
    arrays[part][rng.integers(arrays[part].size)] = value
    matrix = from_csr(n, **arrays)
    if matrix is not None:
        changed = sp.csr_array(tuple(arrays.values()), shape=(n, n))
        changed.check_format()
        assert_array_equal(matrix.toarray(), (changed + changed.T).toarray() / 2)
    else:
        assert not np.array_equal(arrays[part], getattr(S, part))


@pytest.mark.parametrize("change", ["last bit", "two signs", "swap", "cycle"])
@pytest.mark.parametrize("n", [4, 16], ids=["mirrored", "hashed"])
def test_the_slightest_asymmetry_is_not_taken_for_symmetry(n, change):
    """Changes that would cancel in a weak checksum of the triangles."""
    A = np.add.outer(np.arange(n) + 1.0, np.arange(n) + 1.0)
    if change == "last bit":
        A[0, 1] = np.nextafter(A[0, 1], 4)
    elif change == "two signs":
        A[0, 1:3] *= -1
    elif change == "swap":
        A[0, 1:3] = A[0, 2], A[0, 1]
    else:
        A[[0, 1, 2], [1, 2, 0]] += 1
    assert_array_equal(prepared(sp.csr_array(A)).toarray(), (A + A.T) / 2)


@pytest.mark.parametrize("length", range(1, 18))
@pytest.mark.parametrize("flaw", [None, "column", "length", "stride"])
def test_rows_that_repeat_a_pattern_match_scipy(length, flaw):
    """The first column stays and the others move on, but for a flaw in one row or in all."""
    rng, m = np.random.default_rng(length), 150
    offsets = np.sort(rng.choice(np.arange(1, 100), length, replace=False)) * 3
    columns = offsets + (2 if flaw == "stride" else 1) * np.arange(m)[:, None]
    columns[:, 0] = 0
    columns[70, -1] += flaw == "column"
    indptr = length * np.arange(m + 1, dtype=np.int32)
    indptr[71] += flaw == "length"
    M = sp.csr_array((rng.standard_normal(columns.size), columns.ravel(), indptr), shape=(m, 600))
    M.indices, M.indptr = M.indices.astype(np.int32), M.indptr.astype(np.int32)
    v = rng.standard_normal(600)
    assert_allclose(Gram(ExplicitMap(M), None).residual(v), M @ v, atol=1e-13)
