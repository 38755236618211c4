"""Small problems whose answer is so long, or whose curvature so faint, that rounding shows."""

from __future__ import annotations

from fractions import Fraction

import numpy as np
import pytest
import scipy.linalg as la

import gtrs
from gtrs._engines.least_squares import engine

Quadratic, norm = gtrs.Quadratic, gtrs.Quadratic.squared_norm


def exact_misfit(M, x, y):
    rows = (sum(Fraction(a) * Fraction(b) for a, b in zip(row, x, strict=True)) for row in M)
    return float(sum((row - Fraction(b)) ** 2 for row, b in zip(rows, y, strict=True)))


@pytest.mark.parametrize("seed", range(4))
def test_a_circle_is_fitted_far_from_the_origin(seed):
    """Pratt's fit does not depend on the origin, and near it is a small eigenvalue problem."""
    rng = np.random.default_rng(seed)
    angles = rng.uniform(0, 1, 40)
    near = 35 * (np.array([np.cos(angles), np.sin(angles)]) + 0.01 * rng.normal(size=(2, 40)))
    C = np.array([[0, 0, 0, -2.0], [0, 1, 0, 0], [0, 0, 1, 0], [-2, 0, 0, 0]])
    moved = near + np.array([[4e6], [6e5]])
    D, far = (np.c_[X * X + Y * Y, X, Y, np.ones(40)] for X, Y in (near, moved))
    values = la.eigvals(D.T @ D, C).real
    result = gtrs.solve(norm(far), Quadratic(C), lb=1, ub=1)
    assert result.status == "optimal"
    assert result.fun == pytest.approx(values[values > 0].min(), rel=0.01)


@pytest.mark.parametrize("seed", range(4))
def test_a_raw_polynomial_meets_a_bound_that_its_rounding_could_cross(seed):
    rng = np.random.default_rng(seed)
    u, k = np.sort(rng.random(100)), np.arange(8)
    M = np.vander(1950 + 70 * u, 8, increasing=True)
    D = k * (k - 1) * np.linspace(1950, 2020, 50)[:, None] ** np.maximum(k - 2, 0)
    y = np.sin(4 * u) + 1e-3 * rng.normal(size=100)
    bound = 1.5e-4
    result = gtrs.solve(norm(D), norm(M, y), ub=bound)
    assert result.status == "optimal"
    assert exact_misfit(M, result.x, y) == pytest.approx(bound, rel=0.005)


@pytest.mark.parametrize("loading", [0, 50, 80, 120])
def test_a_curvature_of_a_few_roundings_does_not_stall(loading):
    """On the null space of V' the matrix is a multiple of the identity, and q1 is |x|^2 there."""
    rng, n = np.random.default_rng(1), 30
    V = np.linalg.qr(rng.normal(size=(n, n)))[0][:, :10]
    A = V @ V.T
    shift = loading * np.finfo(float).eps * abs(A).sum(axis=1).mean()
    q1 = norm() - 0.5 * norm(V.T)
    result = gtrs.solve(Quadratic(A) + shift * norm(), q1, lb=1, ub=np.inf)
    assert result.status == "optimal"
    assert result.fun == pytest.approx(shift, abs=2e-14)


def test_infeasibility_that_rests_on_a_dropped_rank_says_so():
    rng = np.random.default_rng(0)
    M, y = rng.normal(size=(20, 5)) @ rng.normal(size=(5, 20)), rng.normal(size=20)
    result = gtrs.solve(norm(), norm(M, y), ub=1e-3)
    assert result.status == "infeasible" and "rounding" in result.message
    full = gtrs.solve(norm(), norm(M[:, :5], y), ub=1e-3)
    assert full.status == "infeasible" and "rounding" not in full.message


def test_a_kernel_of_low_rank_is_not_first_solved_in_expanded_form(monkeypatch):
    """With K = FF', the fit is ridge regression on F."""
    rng = np.random.default_rng(0)
    F, y = rng.normal(size=(140, 6)), rng.normal(size=140)
    F[0] = 0  # an empty row has no rounding
    K, w = F @ F.T, np.linalg.solve(F.T @ F + 50 * np.eye(6), F.T @ y)
    monkeypatch.setattr(engine, "solve_expanded", None)
    result = gtrs.solve(norm(K, y), Quadratic(K), ub=w @ w, method="dense")
    assert result.status == "optimal"
    assert result.fun == pytest.approx(la.norm(F @ w - y) ** 2, rel=1e-9)


def test_smoothing_at_an_offset_whose_last_bit_shows_in_the_roughness():
    """Differences do not see the offset, so the problem without it has the same optimum."""
    rng, n = np.random.default_rng(0), 100
    signal, D = 1e-3 * np.sin(np.linspace(0, 9, n)), np.diff(np.eye(n), 3, axis=0)
    y, bound = 1.7e9 + signal + 1e-3 * rng.normal(size=n), la.norm(D @ signal) ** 2
    far, near = (gtrs.solve(norm(y=y - offset), norm(D), ub=bound) for offset in (0, 1.7e9))
    assert far.status == "optimal" and far.fun == pytest.approx(near.fun, rel=0.02)
