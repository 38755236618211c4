"""Large sparse sums of squares that M'M cannot resolve are solved by a band's QR factorisation."""

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp

import gtrs
from gtrs_ext._core.control import Control
from gtrs_ext._factor.givens import band_triangle

squared_norm = gtrs.Quadratic.squared_norm


@pytest.mark.parametrize("width", [0, 1, 4, 11])
def test_the_triangle_is_that_of_a_dense_factorisation(width):
    rng, n = np.random.default_rng(width), 12
    dense = np.zeros((3 * n, n))
    for i, row in enumerate(dense):
        span = row[i // 3 : i // 3 + width + 1]
        span[:] = rng.normal(size=len(span))
    scales = rng.uniform(0.5, 2, 3 * n) * (np.arange(3 * n) % 5 > 0)
    band = band_triangle(sp.csr_array(dense), scales, width, Control(1e-8, 0.0))
    R = sum(np.diag(band[: n - k, k], k) for k in range(width + 1))
    expected = np.linalg.qr(scales[:, None] * dense, mode="r")
    assert np.allclose(R, np.sign(np.diag(expected))[:, None] * expected, atol=1e-13)


def blocks(rng, singular_values, count=260):
    """Small fits side by side, with their variables shuffled."""
    k = len(singular_values)
    parts = [
        la.qr(rng.normal(size=(2 * k, k)), mode="economic")[0]
        * singular_values
        @ la.qr(rng.normal(size=(k, k)))[0]
        for _ in range(count)
    ]
    order = rng.permutation(k * count)
    return parts, sp.csr_array(sp.block_diag(parts))[:, order], order


@pytest.mark.parametrize("posed_as", ["loose ball", "ball", "misfit"])
def test_fits_with_a_condition_number_of_1e9(posed_as):
    rng = np.random.default_rng(0)
    parts, M, order = blocks(rng, np.geomspace(1, 1e-9, 8))
    y = M @ rng.normal(size=M.shape[1]) + 1e-9 * rng.normal(size=M.shape[0])
    root = 0 if posed_as == "loose ball" else 3e-9
    x = np.concatenate(
        [
            la.lstsq(np.vstack([part, root * np.eye(8)]), np.r_[side, np.zeros(8)])[0]
            for part, side in zip(parts, y.reshape(len(parts), -1), strict=True)
        ]
    )[order]
    q0, q1 = squared_norm(M, y), squared_norm()
    q0, q1 = (q1, q0) if posed_as == "misfit" else (q0, q1)
    result = gtrs.solve(q0, q1, ub=q1(x) * (1 if root else 100))
    assert result.status == "optimal"
    assert np.linalg.norm(result.x - x) <= 1e-5 * np.linalg.norm(x)
    assert result.lower_bound <= q0(x) * (1 + 1e-6)


def test_very_heavy_smoothing():
    """The data are x + w D'Dx for an x whose third differences are exact."""
    n, weight = 3000, 2.0**50
    D = sp.diags_array([-1.0, 3.0, -3.0, 1.0], offsets=range(4), shape=(n - 3, n), format="csr")
    third = np.round(50 * np.sin(np.linspace(0, np.pi, n - 3)) ** 4)
    x = 2.0**-40 * np.r_[0, 0, 0, third].cumsum().cumsum().cumsum()
    y = x + weight * (D.T @ (D @ x))
    result = gtrs.solve(squared_norm(y=y), squared_norm(D), ub=squared_norm(D)(x))
    assert result.status == "optimal"
    assert result.multiplier == pytest.approx(weight, rel=1e-3)
    assert np.allclose(result.x, x, rtol=0, atol=1e-6 * abs(x).max())


def test_a_fit_that_is_also_singular_gets_no_false_claim():
    rng = np.random.default_rng(1)
    parts, M, order = blocks(rng, np.r_[np.geomspace(1, 1e-9, 7), 0])
    y = rng.normal(size=M.shape[0])
    sides = y.reshape(len(parts), -1)
    x = np.concatenate([la.lstsq(*fit, cond=1e-13)[0] for fit in zip(parts, sides, strict=True)])
    fit = squared_norm(M, y)
    result = gtrs.solve(fit, squared_norm(), ub=4 * (x @ x), maxiter=600)
    assert result.lower_bound <= fit(x[order]) * (1 + 1e-6)
    assert not result.success or result.fun <= fit(x[order]) * (1 + 1e-6)
