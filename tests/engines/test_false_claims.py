"""Ordinary input on which the subspace engine's certificate has to take special care."""

import math

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator
from support.problems import ring_laplacian
from support.routes import subspace_alone
from support.verified import assert_verified

import gtrs
from gtrs import Quadratic

squared_norm = Quadratic.squared_norm
FORMS = [np.asarray, sp.csr_array, aslinearoperator]

pytestmark = pytest.mark.usefixtures("one_thread")


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("kind", ["centred", "difference"])
def test_the_rounding_of_squares_that_cancel_is_not_taken_for_curvature(kind, form):
    """Each function is a sum of squares that reaches 0, though its terms are 1e6 times larger."""
    rng = np.random.default_rng(0)
    M, y, large = rng.normal(size=(32, 50)), rng.normal(size=32), rng.normal(size=(32, 50)) + 1e3
    q0 = squared_norm(form(large), y, weight=np.eye(32) - 1 / 32)
    if kind == "difference":
        q0 = squared_norm(form(large)) + squared_norm(form(M), y) - squared_norm(form(large))
    for q1, ub in (Quadratic(None, rng.normal(size=50)), 1), (squared_norm(), 1e16):
        result = gtrs.solve(q0, q1, ub=ub)
        assert result.success and np.linalg.norm(result.x) < 100
        assert max(abs(result.fun), abs(result.lower_bound)) < 1e-3


def test_the_rounding_in_long_columns_is_not_taken_for_an_eigenvalue():
    """With few distinct values, the errors in M'M add up to thousands of eps."""
    for seed in range(10):
        rng = np.random.default_rng(seed)
        M = rng.choice(rng.uniform(0.1, 1, 3), size=(30_000, 4))
        hidden = rng.normal(size=len(M))
        M[:, -1] = 0.3 * M[:, 0] + 0.7 * M[:, 1] + 1e-11 * hidden
        y = M[:, 0] + hidden + rng.normal(size=len(M))
        reached = np.sum((M @ np.linalg.lstsq(M, y, rcond=1e-15)[0] - y) ** 2)
        q0 = squared_norm(sp.csr_array(M), y)
        result = subspace_alone(q0, squared_norm(), lb=-math.inf, ub=1e40)
        assert result.lower_bound <= 1.01 * reached


@pytest.mark.parametrize("far", [1e3, 1e6, 1e9])
def test_a_start_far_along_a_null_vector_earns_nothing(far):
    L = ring_laplacian(2500)
    x = np.random.default_rng(0).integers(-3, 4, 2500).astype(float)
    result = gtrs.solve(Quadratic(L, -L @ x), squared_norm(), ub=1e30, x0=x + far)
    assert result.success and np.linalg.norm(result.x) <= 2 * np.linalg.norm(x)
    assert result.lower_bound == pytest.approx(-x @ L @ x, rel=1e-8)


def test_a_distant_origin_does_not_make_a_poor_fit_count_as_exact():
    """rtol |y| exceeds the radius here."""
    rng = np.random.default_rng(0)
    centre, scales, target = 2.0**30 + rng.integers(9, size=60), np.arange(60) % 3 + 1.0, 1 / 8
    step = scales * target / (scales**2 + 1)  # from the centre, for a multiplier of 1
    q0 = squared_norm(sp.diags_array(scales), scales * centre + target)
    result = subspace_alone(q0, squared_norm(y=centre), lb=-math.inf, ub=step @ step)
    assert result.success
    np.testing.assert_allclose(result.x - centre, step, atol=1e-4)


def test_an_operator_beside_weights_of_both_signs_has_feasible_points():
    rng = np.random.default_rng(0)
    M, y = rng.normal(size=(2, 60)), rng.normal(size=60)
    q1 = Quadratic(aslinearoperator(np.eye(60))) + squared_norm(M, weight=[1, -1])
    result = subspace_alone(squared_norm(y=y), q1, lb=-math.inf, ub=1e6)
    assert result.success
    np.testing.assert_allclose(result.x, y, atol=1e-8)


def stiff_pair(n, stiffness):
    """|x[:-2] - y|^2 + (stiffness (x[-2] - x[-1]))^2, which is 0 on a line; and y."""
    y = np.random.default_rng(0).normal(size=n - 2)
    M = sp.block_diag([sp.eye_array(n - 2), np.array([[stiffness, -stiffness]])], format="csr")
    return squared_norm(M, np.r_[y, 0]), y


@pytest.mark.parametrize("stiffness", [1e7, 1e8, 1e12])
def test_the_rounding_of_a_heavy_row_squared_hides_no_negative_curvature(stiffness):
    fit, y = stiff_pair(60, stiffness)
    on_sphere = gtrs.solve(fit, squared_norm(), lb=4 * y @ y, ub=4 * y @ y)
    assert on_sphere.success and on_sphere.fun < 1e-3
    assert gtrs.solve(-squared_norm(), fit, ub=1).status == "unbounded"
    q0, q1 = squared_norm(), fit - squared_norm() / 2
    assert_verified(q0, q1, gtrs.solve(q0, q1, ub=-2000), ub=-2000)


def test_a_faint_row_of_an_expanded_term_absorbs_no_rounding_of_the_squares():
    fit, y = stiff_pair(60, 1.0)
    faint = Quadratic(sp.diags_array(np.r_[np.ones(58), 1e-15, 1e-15]))
    result = gtrs.solve(fit, faint, lb=4 * y @ y, ub=math.inf)
    assert result.success and result.fun < 1e-9


@pytest.mark.parametrize("weight", [1e16, 1e18, 1e24])
@pytest.mark.parametrize("on_plane", [False, True])
def test_a_heavy_term_hides_no_slope_along_its_null_vector(on_plane, weight):
    n = 150
    y = np.random.default_rng(0).normal(size=n)
    y -= y.mean()
    tie = sp.csr_array(np.eye(1, n) - np.eye(1, n, 1))
    q0, tied = squared_norm(y=y) + weight * squared_norm(tie), np.r_[[y[:2].mean()] * 2, y[2:]]
    if on_plane:
        result = gtrs.solve(q0, squared_norm(), ub=tied @ tied / 4, A_eq=np.ones(n), b_eq=[0])
    else:
        result = gtrs.solve(q0, Quadratic(None, tied / 2), ub=tied @ tied / 2)
    assert result.success and result.fun == pytest.approx(q0(tied / 2), rel=1e-8)


def test_one_huge_row_of_an_operator_does_not_drown_the_others_on_a_plane():
    n = 150
    y, row = np.random.default_rng(0).normal(size=n), np.r_[np.ones(n - 1), 0]
    nearest = (y - row * (row @ y) / (n - 1)) / 2
    D = aslinearoperator(sp.diags_array(np.r_[np.ones(n - 1), 1e15]))
    result = gtrs.solve(
        squared_norm(D, y), squared_norm(D), ub=nearest @ nearest, A_eq=row, b_eq=[0]
    )
    assert result.success and result.fun == pytest.approx(np.sum((nearest - y) ** 2))
