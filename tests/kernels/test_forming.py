"""The ways in for complex, single-precision and sparse data agree with plain arithmetic."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import gtrs

norm = gtrs.Quadratic.squared_norm


@pytest.mark.parametrize("dtype", [np.complex128, np.complex64, np.float32])
@pytest.mark.parametrize("weight", [None, np.arange(-2.0, 7.0)], ids=["plain", "weighted"])
def test_a_sum_of_squares_of_integers_is_formed_exactly(dtype, weight):
    real, imaginary = np.random.default_rng(0).integers(-9, 10, (2, 9, 4))
    M = real if dtype == np.float32 else real + 1j * imaginary
    q = norm(M.astype(dtype), weight=weight)
    assert ((M.conj().T * (1 if weight is None else weight)) @ M == q.A).all()


@pytest.mark.parametrize("dtype", [np.complex64, np.float32])
def test_single_precision_data_must_be_finite(dtype):
    with pytest.raises(ValueError, match="M must be finite"):
        norm(np.array([[1, np.nan]], dtype))


def test_a_tall_fit_is_evaluated_in_blocks_of_rows():
    rng = np.random.default_rng(0)
    M, x = rng.normal(size=(1500, 50)), rng.normal(size=50)
    y = M @ (x + np.linalg.solve(M.T @ M, 300 * x))  # so the multiplier is 300
    r = gtrs.solve(2 * norm(M, y), norm(), ub=x @ x, method="subspace", rtol=1e-13)
    assert r.success and r.fun == pytest.approx(2 * np.sum((M @ x - y) ** 2), rel=1e-11)
    assert_allclose(r.x, x, atol=1e-6)


@pytest.mark.parametrize("indices", [[0, 2, 1], [2, 0, 1], [2, 2, 1]])
def test_a_csr_array_is_copied_whether_or_not_it_is_canonical(indices):
    M = sp.csr_array(([1.0, 2, 3], indices, [0, 2, 3]), shape=(2, 3))
    q, dense = norm(M), M.toarray()
    M.data[:], M.indices[:] = 7, 0
    assert q([1, 10, 100]) == np.sum((dense @ [1, 10, 100]) ** 2)
