"""The row space of a few long rows, and the diagonalisation that a Solver keeps."""

from __future__ import annotations

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp

import gtrs
from gtrs._reductions import diagonalised, row_space

Quadratic, norm = gtrs.Quadratic, gtrs.Quadratic.squared_norm
N = 3000  # over the size up to which the dense engine would take over


@pytest.fixture
def made(monkeypatch):
    """The names of the bases and diagonalisations, in the order in which they are made."""
    names = []
    for module, name in [
        (row_space, "GramBasis"),
        (row_space, "HouseholderBasis"),
    ]:
        kind = getattr(module, name)

        def initialise(self, *arguments, name=name, original=kind.__init__):
            names.append(name)
            original(self, *arguments)

        monkeypatch.setattr(kind, "__init__", initialise)

    def diagonalise(*arguments, original=diagonalised.diagonalise):
        names.append("Diagonalised")
        return original(*arguments)

    monkeypatch.setattr(diagonalised, "diagonalise", diagonalise)
    return names


def wide(rows, least, seed=0):
    """(U, s, V) with singular values from 1 down to `least`."""
    rng = np.random.default_rng(seed)
    U, V = (la.qr(rng.normal(size=(m, rows)), mode="economic")[0] for m in (rows, N))
    return U, np.geomspace(1, least, rows), V.T


@pytest.mark.parametrize("rows", [6, 30])
@pytest.mark.parametrize("least", [0.1, 1e-9])
def test_a_wide_ridge_is_solved_in_its_row_space_for_each_bound(made, rows, least):
    U, s, V = wide(rows, least)
    misfit = norm(U * s @ V, U.sum(axis=1))
    solver = gtrs.Solver(misfit, norm())
    for gamma in (least**2, 10 * least**2, 0):
        x = s / (s * s + gamma) @ V
        result = solver.solve(ub=x @ x if gamma else 1e30)
        assert (result.status, result.method) == ("optimal", "dense")
        assert la.norm(result.x - x) <= 1e-13 / least * la.norm(x) + 1e-11
        assert result.fun == pytest.approx(misfit(result.x), rel=1e-5, abs=1e-12)
    assert made == ["GramBasis"] + ["HouseholderBasis"] * (least < 0.1)


def test_a_wide_misfit_is_bounded_or_met_exactly_or_out_of_reach():
    U, s, V = wide(8, 0.01)
    M, y = U * s @ V, U.sum(axis=1)
    for gamma in (1e-3, 0):
        x = s / (s * s + gamma) @ V
        result = gtrs.solve(norm(), norm(M, y), ub=((gamma / (s * s + gamma)) ** 2).sum())
        assert result.success
        assert result.x == pytest.approx(x, abs=1e-11)
    twice = norm(np.vstack([M, M]), np.r_[y, y + 1])  # its least value is 4
    assert gtrs.solve(norm(), twice, ub=3.99).status == "infeasible"
    assert gtrs.solve(norm(), twice, ub=4.01).success


def test_a_row_space_needs_no_room_for_a_dense_matrix():
    n = 300_000
    result = gtrs.solve(norm(np.ones((1, n)), [n]), norm(), ub=n / 4)
    assert (result.status, result.method) == ("optimal", "dense")
    assert abs(result.x - 0.5).max() < 1e-12


def test_dependent_rows_do_not_lead_x_astray():
    rng = np.random.default_rng(1)
    M, y = rng.normal(size=(9, 4)) @ rng.normal(size=(4, N)), rng.normal(size=9)
    result = gtrs.solve(norm(M, y), norm(), ub=1e40)
    assert result.success
    assert result.x == pytest.approx(np.linalg.pinv(M, 1e-10) @ y, abs=1e-14)


def test_rows_that_differ_only_in_short_columns_are_not_taken_as_dependent():
    M = np.ones((2, N))
    M[:, 0] = 1e-20, -1e-20
    result = gtrs.solve(norm(), norm(M, [1, -1]), ub=0.5, maxiter=50)
    optimum = 0.25e40  # at x[0] = 0.5e20, with the others 0
    assert result.status in ("optimal", "stalled") and 1e20 < result.lower_bound <= optimum
    assert result.x is None or result.fun >= optimum * (1 - 1e-9)
    assert not result.success or result.fun == pytest.approx(optimum, rel=1e-9)


@pytest.mark.parametrize("centre", [0.0, 1e4])
def test_an_indefinite_quasi_newton_model_has_its_planted_minimiser(centre):
    rng = np.random.default_rng(2)
    P, C, step = rng.normal(size=(4, N)) / N**0.5, rng.normal(size=(4, 4)), rng.normal(size=N)
    C, gamma, x = C + C.T, 12.0, centre + step
    g = -(x + C @ (P @ x) @ P + gamma * step)
    q0 = norm() + norm(P, weight=C) + Quadratic(None, g)
    result = gtrs.solve(q0, norm(y=np.full(N, centre)), ub=step @ step)
    assert (result.status, result.method) == ("optimal", "dense")
    assert result.x == pytest.approx(x, abs=1e-7, rel=0)
    assert result.multiplier == pytest.approx(gamma)


def test_the_hard_case_moves_across_the_rows():
    U, s, V = wide(5, 0.5)
    M, y = U * s @ V, U.sum(axis=1)
    result = gtrs.solve(norm(M, y) - norm(), norm(), ub=400)
    assert result.success
    assert result.fun == pytest.approx(-400)
    assert (M @ result.x, result.x @ result.x) == (pytest.approx(y), pytest.approx(400))


def test_a_slope_across_the_rows_is_unbounded():
    M, b = wide(5, 1)[2], np.ones(N)
    result = gtrs.solve(Quadratic(None, b), norm(M), ub=1)
    assert result.status == "unbounded"
    assert la.norm(M @ result.direction) <= 1e-12 * -(b @ result.direction)


@pytest.mark.parametrize("method", ["auto", "dense"])
def test_a_solver_diagonalises_once_for_many_bounds(made, method):
    rng, n = np.random.default_rng(3), 150
    M, y = rng.normal(size=(n, n)) * np.geomspace(1, 1e-3, n), rng.normal(size=n)
    L = sp.eye_array(n - 1, n, k=1) - sp.eye_array(n - 1, n)
    solver = gtrs.Solver(norm(M, y), norm(L))
    for gamma in np.geomspace(1e-3, 10, 12):
        x = la.lstsq(np.vstack([M, gamma**0.5 * L.toarray()]), np.r_[y, np.zeros(n - 1)])[0]
        result, optimum = solver.solve(ub=la.norm(L @ x) ** 2, method=method), norm(M, y)(x)
        assert result.success
        assert result.lower_bound <= optimum * (1 + 1e-13)
        assert result.fun == pytest.approx(optimum, rel=2e-9)
    assert made == ["Diagonalised"]
    assert solver.solve(ub=-1, method=method).status == "infeasible"


def test_a_diagonalised_solver_falls_back_in_the_hard_case(made):
    n = 150
    U = la.qr(np.random.default_rng(4).normal(size=(n, n)))[0]
    values, slopes = np.arange(n) - 1.0, np.r_[0, np.ones(n - 1)]
    solver = gtrs.Solver(Quadratic(U * values @ U.T, U @ slopes), norm())
    for gamma in np.geomspace(50, 2, 10):
        z = -slopes / (values + gamma)
        assert solver.solve(ub=z @ z, method="dense").x == pytest.approx(U @ z, abs=1e-9)
    assert made == ["Diagonalised"]
    result = solver.solve(ub=100)
    assert result.success
    assert result.fun == pytest.approx(-100 - (1 / np.arange(1, n)).sum())
