"""The subspace engine spends few products where a better way to go on is at hand."""

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator
from support.problems import ring_laplacian

import gtrs
from gtrs import Quadratic

N = 2400  # too many to hand over to the dense engine


def diagonal_operator(values):
    return aslinearoperator(sp.diags_array(values, format="csr"))


def planted_step(H, gamma, x):
    """The gradient and radius for which x solves the subproblem, and the optimum."""
    g = -(H @ x + gamma * x)
    return g, la.norm(x), g @ x + x @ (H @ x) / 2


def rotated(values, rng):
    Q = la.qr(rng.normal(size=(len(values), len(values))))[0]
    H = Q * values @ Q.T
    return (H + H.T) / 2


@pytest.mark.parametrize("width", [4, 5, 6, 7, 8, 15, 24, 25, 80, 81])
def test_a_nearly_singular_band_of_any_width_is_solved_in_few_steps(width):
    rng, n = np.random.default_rng(width), 299 + width
    steps = [rng.uniform(0.5, 1, n) * rng.choice([-1, 1], n) for _ in range(width + 1)]
    B = sp.diags_array([s[: n - k] for k, s in enumerate(steps)], offsets=range(width + 1))
    H = sp.csr_array(B.T @ B)
    g, radius, optimum = planted_step(H, 1e-6, rng.normal(size=n))
    result = gtrs.solve_trs(H, g, radius, method="subspace")
    assert result.success and result.fun == pytest.approx(optimum, rel=1e-9)
    assert result.route == ("subspace",) and result.nmatvec < 100


def test_slow_convergence_brings_a_factor_forward():
    rng = np.random.default_rng(0)
    values = np.logspace(0, -8, 500) - 2e-8
    H = rotated(values, rng)
    g, radius, optimum = planted_step(
        H, 5e-8, la.solve(H + 5e-8 * np.eye(500), rng.normal(size=500))
    )
    result = gtrs.solve_trs(H, g, radius)
    assert result.success and result.fun == pytest.approx(optimum, rel=1e-6)
    assert result.route == ("subspace",) and result.nmatvec < 40


def test_a_small_operator_that_converges_slowly_is_soon_written_out():
    rng, n = np.random.default_rng(0), 100
    H = rotated(np.logspace(0, -8, n) - 2e-8, rng)
    g, radius, optimum = planted_step(H, 5e-8, la.solve(H + 5e-8 * np.eye(n), rng.normal(size=n)))
    result = gtrs.solve_trs(aslinearoperator(H), g, radius)
    assert result.success and result.fun == pytest.approx(optimum, rel=1e-6)
    assert result.route == ("dense",) and result.nmatvec < 4 * n


def test_large_isolated_eigenvalues_are_not_found_again_and_again():
    rng = np.random.default_rng(0)
    values, axes = np.arange(1, N + 1) ** -1.5, rng.uniform(0.5, 2, N)
    x = rng.normal(size=N) * np.sqrt(values) / (values + 1e-3 * axes)
    q0 = Quadratic(diagonal_operator(values), -(values + 1e-3 * axes) * x)
    # The couplings keep the ellipsoid off the axes, and so out of the reach of plain Lanczos.
    M = sp.csr_array(sp.diags_array(axes) + 1e-14 * ring_laplacian(N))
    result = gtrs.solve(q0, Quadratic(M), ub=x @ M @ x)
    assert result.success and result.fun == pytest.approx(q0(x), rel=1e-8)
    assert result.nit < 130


def test_an_isolated_eigenvector_is_certified_at_the_rate_of_the_others():
    values = np.r_[0.2, np.linspace(0.6, 1.5, N - 1)]
    q0, q1 = Quadratic(diagonal_operator(values)), Quadratic(diagonal_operator(np.ones(N)))
    result = gtrs.solve(q0, q1, lb=1, ub=1)
    assert result.success and result.lower_bound <= 0.2 + 1e-15
    assert result.fun == pytest.approx(0.2, rel=1e-9) and result.nmatvec < 70


@pytest.mark.parametrize("depth", [0.1, 1e-4, 1e-8, 0])
def test_a_deflated_eigenvector_does_not_hide_a_lower_one(depth):
    values = np.r_[0.2 - depth, 0.2, np.linspace(0.6, 1.5, N - 2)]
    start = np.r_[0, 1, np.full(N - 2, 1e-3)]  # no product leads from it to the first axis
    q0, q1 = Quadratic(diagonal_operator(values)), Quadratic(diagonal_operator(np.ones(N)))
    result = gtrs.solve(q0, q1, lb=1, ub=1, x0=start)
    assert result.success and result.lower_bound <= values[0] + 1e-15
    assert result.fun == pytest.approx(values[0], rel=1e-9)


def test_a_laplacian_with_uneven_degrees_needs_no_test_of_its_eigenvalues():
    rng = np.random.default_rng(0)
    hubs = rng.integers(2, size=N)
    W = sp.coo_array((np.ones(2 * N), (np.tile(np.arange(N), 2), np.r_[hubs, rng.permutation(N)])))
    degrees = (W + W.T).sum(axis=1)
    D, x = sp.diags_array(degrees, format="csr"), rng.normal(size=N)
    L = sp.csr_array(D - W - W.T)
    q0 = Quadratic(L, -(L @ x + 0.05 * degrees * x))
    result = gtrs.solve(q0, Quadratic(D), ub=x @ D @ x)
    assert result.success and result.fun == pytest.approx(q0(x), rel=1e-9)
    assert result.nmatvec < result.nit + 10
