"""Every route answers some structured problem in its own units, and `verify` confirms it.

GTRS_ROUTE_SEEDS sets the number of problems for each case.
"""

import os

import numpy as np
import pytest
from support import structured_problems as problems
from support.verified import assert_verified

import gtrs
from gtrs._driver import ROUTES

SEEDS = int(os.environ.get("GTRS_ROUTE_SEEDS", "1"))

pytestmark = pytest.mark.usefixtures("one_thread")

# The generator, its size, the method, and a name that the route must have.
CASES = [
    (problems.newton_step, 10, "auto", "dense"),
    (problems.newton_step, 120, "dense", "dense"),
    (problems.newton_step, 120, "auto", "subspace"),
    (problems.newton_step, 30, "minimax", "minimax"),
    (problems.allocation, 3000, "auto", "dense"),  # which diagonal matrices reach at any size
    (problems.polynomial_fit, 18, "auto", "least_squares"),
    (problems.polynomial_fit, 18, "auto", "convex_fit"),
    (problems.pinned_smoothing, 30, "auto", "convex_fit"),
    (problems.wide_fit, 100, "auto", "convex_fit"),
    (problems.kernel_fit, 40, "auto", "householder"),
    (problems.braking, 20, "auto", "householder"),
    (problems.beamformer, 12, "auto", "householder"),
    (problems.pinned_smoothing, 30, "auto", "seminormal"),
    (problems.pinned_smoothing, 2500, "auto", "subspace"),
    (problems.wide_fit, 100, "auto", "subspace"),
    (problems.wide_fit, 2500, "auto", "row_space"),
    (problems.local_fits, 2100, "auto", "augmented"),
    (problems.stiff_smoothing, 2100, "auto", "subspace"),
    (problems.deblurring, 150, "auto", "subspace"),
    (problems.membrane, 50, "auto", "subspace"),
    (problems.membrane, 12, "minimax", "minimax"),
    (problems.census_table, 6, "auto", "elimination"),
    (problems.census_table, 30, "auto", "projected_lanczos"),
    (problems.census_table, 30, "subspace", "projection"),
    (problems.transport_plan, 9, "auto", "elimination"),
    (problems.transport_plan, 25, "auto", "projected_lanczos"),
    (problems.transport_plan, 25, "subspace", "projection"),
    (problems.kernel_fit, 40, "auto", "elimination"),
    (problems.kernel_fit, 160, "auto", "projection"),
    (problems.braking, 20, "auto", "elimination"),
    (problems.braking, 700, "auto", "projection"),
    (problems.beamformer, 12, "auto", "elimination"),
    (problems.beamformer, 80, "auto", "projected_lanczos"),
    (problems.beamformer, 80, "subspace", "projection"),
    (problems.portfolio, 2500, "auto", "projection"),
]


@pytest.mark.parametrize("seed", range(SEEDS))
@pytest.mark.parametrize(
    ("draw", "size", "method", "name"), CASES, ids=lambda value: getattr(value, "__name__", None)
)
def test_a_route_answers_truly(draw, size, method, name, seed, monkeypatch):
    for plan, routes in ROUTES.items():  # the routes behind these must be judged too
        kept = [r for r in routes if r.name == name or r.name not in ("convex_fit", "householder")]
        monkeypatch.setitem(ROUTES, plan, tuple(kept))
    q0, q1, constraints = draw(np.random.default_rng(seed), size)
    result = gtrs.solve(q0, q1, method=method, **constraints)
    assert_verified(q0, q1, result, gap=2e-9, **constraints)
    assert name in result.route


@pytest.mark.parametrize(("draw", "size"), [(problems.newton_step, 60), (problems.kernel_fit, 60)])
def test_a_sweep_of_bounds_is_answered_truly_before_and_after_diagonalising(draw, size):
    q0, q1, constraints = draw(np.random.default_rng(0), size)
    solver, routes = gtrs.Solver(q0, q1), []
    for ub in constraints["ub"] * np.geomspace(1, 100, 8):
        result = solver.solve(ub=ub)
        assert_verified(q0, q1, result, gap=2e-9, ub=ub)
        routes.append(result.route)
    assert "diagonalised" not in routes[0] and "diagonalised" in routes[-1]
