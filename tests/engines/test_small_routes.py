"""The compiled routes for small fits and equalities, on badly scaled data, against `verify`.

GTRS_SMALL_COUNT sets the number of problems of each kind.
"""

import os

import numpy as np
import pytest
import scipy.linalg as la
from support.verified import is_verified

import gtrs

Quadratic, norm = gtrs.Quadratic, gtrs.Quadratic.squared_norm
COUNT = int(os.environ.get("GTRS_SMALL_COUNT", "25"))

pytestmark = pytest.mark.usefixtures("one_thread")


def with_spectrum(rng, rows, spectrum):
    n = len(spectrum)
    U, V = (la.qr(rng.normal(size=(m, n)), mode="economic")[0] for m in (rows, n))
    return U * spectrum @ V


def fit(rng):
    """Any condition, noise, units and bound, with the misfit as the objective or the constraint."""
    n = int(rng.integers(2, 30))
    units = 10.0 ** (rng.uniform(-1, 1, n) * rng.choice([0, 5]))
    M = with_spectrum(rng, 2 * n, np.logspace(0, -rng.uniform(0, 11), n)) * units
    y = M @ (rng.normal(size=n) / units) + 10 ** rng.uniform(-10, 0) * rng.normal(size=2 * n)
    weight = rng.lognormal(0, 2, 2 * n) if rng.random() < 0.3 else None
    misfit = norm(M, 10 ** rng.uniform(-6, 6) * y, weight=weight)
    size = norm(np.diff(np.diag(units), axis=0)) if rng.random() < 0.3 else norm(weight=units**2)
    x = gtrs.solve(misfit + 10 ** rng.uniform(-20, 1) * size, norm(), ub=np.inf).x
    if rng.random() < 0.3:
        return size, misfit, {"ub": misfit(x) * 1.5}
    return misfit, size, {"ub": size(x) * rng.choice([0.9, 4])}


def step_on_rows(rng):
    """Indefinite or a fit, with rows and variables in their own units, about a distant point."""
    n = int(rng.integers(2, 30))
    m, units = int(rng.integers(1, n)), 10.0 ** (rng.uniform(-1, 1, n) * rng.choice([0, 5]))
    E = with_spectrum(rng, n, np.logspace(0, -rng.uniform(0, 4), m)).T * units
    E *= 10 ** rng.uniform(-6, 6, (m, 1))
    centre = rng.normal(size=n) / units * rng.choice([0, 1, 1e4])
    M = with_spectrum(rng, 2 * n, np.logspace(0, -rng.uniform(0, 6), n)) * units
    signs = rng.choice([-1, 1], 2 * n) if rng.random() < 0.5 else None
    q0 = norm(M, M @ centre + rng.normal(size=2 * n), weight=signs)
    q0 = Quadratic(q0.A, q0.b) if not centre.any() else q0
    ub = 10 ** rng.uniform(-2, 4)
    sides = {"A_eq": E, "b_eq": E @ centre, "ub": ub, "lb": rng.choice([-np.inf, ub])}
    return q0, norm(y=centre, weight=units**2), sides


@pytest.mark.parametrize(("draw", "route"), [(fit, "convex_fit"), (step_on_rows, "householder")])
def test_most_problems_take_the_route_and_verify_bears_it_out(draw, route):
    taken = verified = 0
    for seed in range(COUNT):
        q0, q1, sides = draw(np.random.default_rng(seed))
        result = gtrs.solve(q0, q1, **sides)
        assert result.success, seed
        if result.route == (route,):
            share = 1e-3 if "rounding" in result.message else 2e-9
            verified += is_verified(q0, q1, result, share * abs(result.fun), **sides)
            taken += 1
    assert taken >= 0.75 * COUNT and verified >= 0.9 * taken


@pytest.mark.parametrize("n", [5, 60, 300])
def test_an_ill_conditioned_fit_inside_its_bound_has_the_digits_that_its_data_gives(n):
    rng = np.random.default_rng(n)
    M, x = with_spectrum(rng, 2 * n, np.logspace(0, -8, n)), rng.normal(size=n)
    result = gtrs.solve(norm(M, M @ x), norm(), ub=4 * x @ x)
    assert (result.status, result.route, result.multiplier) == ("optimal", ("convex_fit",), 0)
    assert result.x == pytest.approx(x, abs=1e-6)


@pytest.mark.parametrize("noise", [0, 1e-3])
def test_a_fit_without_full_rank_gives_the_shortest_minimiser(noise):
    rng = np.random.default_rng(0)
    groups = np.eye(4)[np.arange(40) % 4]
    M = np.c_[np.ones(40), groups, rng.normal(size=40)]  # an intercept beside every group
    y = M @ rng.normal(size=6) + noise * rng.normal(size=40)
    x = la.pinv(M) @ y
    result = gtrs.solve(norm(M, y), norm(), ub=4 * x @ x)
    assert (result.status, result.route, result.multiplier) == ("optimal", ("convex_fit",), 0)
    assert result.x == pytest.approx(x, abs=1e-12)
    assert result.lower_bound <= norm(M, y)(x) * (1 + 1e-10)


def test_a_bound_that_the_rows_fix_is_not_met_by_following_rounding():
    row = np.array([0.1, 0.2, 0.7])
    result = gtrs.solve(norm(y=[1, 2, 3]), Quadratic(None, 3 * row), ub=1, A_eq=row, b_eq=[1])
    assert result.status == "infeasible"
