"""Degenerate integer problems, expanded about a distant origin and judged about their own.

The shift is exact, so the true answer is that of the unshifted problem. Its judge then allows only
for the rounding near the problem's centre, and a point far from there earns nothing.
GTRS_DIFFERENTIAL_COUNT sets the number of problems.
"""

import math
import os
from collections import Counter
from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.linalg import block_diag
from scipy.sparse.linalg import aslinearoperator
from support.integer_problems import random_problem, substituted
from support.judge import DEEP, Problem, bilinear, exact
from support.routes import subspace_alone
from support.verified import is_verified

import gtrs

COUNT = int(os.environ.get("GTRS_DIFFERENTIAL_COUNT", "300"))
# Runs along a shared null vector, a variable that is only linear, infima that are not attained,
# a problem that is unbounded by a tiny slope, two whose centre is found only to rounding, and
# bounds that are out of reach by about one rounding of the terms.
DELICATE = (45, 119, 273, 505, 606, 1186, 2750, 3405, 9946, 4015, 4341, 5761, 9780, 23146)
DELICATE += (838, 2126, 5379, 5440, 5892)
NEAR = 1e-12  # of |x|: how far off a feasible point may be
CLOSE = 1e-5  # of the value: what rounding x can cost, a million lengths from the origin


def shifted(problem, seed, bits):
    """The problem about a random origin, and that origin; or None if the data would round."""
    shift = np.random.default_rng(seed).integers(-(2**bits), 2**bits, len(problem.q0[1])) * 1.0
    if max(abs(shift) @ abs(q[0]) @ abs(shift) for q in (problem.q0, problem.q1)) > 2**52:
        return None, shift
    q0, q1 = (substituted(q, np.eye(len(shift)), -shift) for q in (problem.q0, problem.q1))
    return Problem(q0, q1, problem.lb, problem.ub), shift


def is_true(problem, distant, shift, result):
    if result.status == "infeasible":
        return not problem.is_feasible()
    if not problem.is_feasible():
        return False
    if result.status == "unbounded":
        return not problem.is_at_least(DEEP)
    point = np.array([*(exact(result.x) - exact(shift)), 1], object)
    fun, level = (Fraction(point @ H @ point) for H in (problem.H0, problem.H1))
    ends = np.r_[result.x, 1.0]
    grain = NEAR * abs(distant.H1.astype(float) @ ends)[:-1] @ abs(result.x)
    slack = Fraction(CLOSE) * (1 + abs(fun))
    return (
        max(problem.lb - level, level - problem.ub) <= CLOSE + grain
        and abs(bilinear(distant.H0, ends, ends)[0] - Fraction(result.fun)) <= slack
        and problem.is_at_least(fun - slack, result.multiplier)
        and problem.is_at_least(Fraction(result.lower_bound) - slack, result.multiplier)
        and not problem.is_at_least(fun + slack, result.multiplier)
    )


@pytest.mark.parametrize(
    ("solve", "bits", "stalls"),
    [
        (gtrs.solve, 0, 0),
        (gtrs.solve, 12, 0.002),
        (gtrs.solve, 20, 0.03),
        (subspace_alone, 20, 0.3),
    ],
)
def test_no_claim_depends_on_the_origin(solve, bits, stalls):
    statuses, verified = Counter(), 0
    for seed in (*range(COUNT), *DELICATE):
        problem = random_problem(seed)
        distant, shift = shifted(problem, seed, bits)
        if distant is not None:
            q0, q1 = gtrs.Quadratic(*distant.q0), gtrs.Quadratic(*distant.q1)
            result = solve(q0, q1, lb=problem.lb, ub=problem.ub)
            statuses[result.status] += 1
            assert result.status == "stalled" or is_true(problem, distant, shift, result), seed
            if not bits:  # near the origin, most claims can be confirmed to eight digits
                verified += is_verified(q0, q1, result, CLOSE, lb=problem.lb, ub=problem.ub)
    assert bits or verified >= 0.8 * statuses.total()
    assert statuses["stalled"] <= stalls * statuses.total(), statuses


def test_a_batch_finds_the_minimiser_near_the_centre_too():
    """The minimisers of x^2 - y^2 + z^2 on x^2 - y^2 = 1 are a whole hyperbola."""
    A1, centre = np.diag([1.0, -1.0, 0]), np.array([1e6, -3e6, 2e6])
    A0 = A1 + np.diag([0, 0, 1.0])
    q0, q1 = (substituted((A, np.zeros(3), 0.0), np.eye(3), -centre) for A in (A0, A1))
    result = gtrs.solve_batch(*q0, *q1, lb=1, ub=1)
    assert result.success and result.fun == pytest.approx(1, abs=1e-9)
    assert abs(result.x - centre).max() < 10


def test_a_large_problem_is_solved_again_about_its_centre():
    """Its minimisers are a hyperbola in the first two variables."""
    n, rng = 3000, np.random.default_rng(0)
    signs = np.r_[1.0, -1.0, np.zeros(n - 2)]
    A1, centre = sp.diags_array(signs), rng.integers(-(2**18), 2**18, n) * 1.0
    stiff = sp.diags_array([-1.0, 4, -1], offsets=[-1, 0, 1], shape=(n - 2, n - 2))
    A0 = sp.block_diag([sp.csr_array((2, 2)), stiff], format="csr") + 3 * A1
    q0, q1 = (gtrs.Quadratic(A, -A @ centre, centre @ (A @ centre)) for A in (A0, A1))
    result = gtrs.solve(q0, q1, lb=1, ub=math.inf)
    assert result.success and result.fun == pytest.approx(3, abs=1e-7)
    assert result.lower_bound == pytest.approx(3, abs=1e-7)


@pytest.mark.parametrize("distance", [0, 0.001, 0.1, 1])
def test_a_single_multiplier_far_away_is_not_taken_for_none(distance):
    """q0 + q1 is semidefinite, with curvatures that spread widely, and its minimum is -9024."""
    block = [[1023, -2, -1, 0], [-2, 4092, 8190, -4096], [-1, 8190, 16383, -8192]]
    A1 = block_diag([*block, [0, -4096, -8192, 4096]], np.full((2, 2), 32.0))
    row = np.array([0, 1, 2, -1])
    A0 = block_diag(2048 * np.outer(row, row), [[128, 64], [64, 64]]) - A1
    b0, b1 = np.array([-2, -4102, -8197, 4097, 324, 130]), np.array([2, 6, 5, -1, -4, -2])
    shift = np.floor(distance * np.array([-323532, -160475, 107047, -224136, 170183, -67708]))
    q0, q1 = (substituted((A, b, 0.0), np.eye(6), -shift) for A, b in ((A0, b0), (A1, b1)))
    result = gtrs.solve(gtrs.Quadratic(*q0), gtrs.Quadratic(*q1), lb=20638, ub=20638)
    assert result.success and result.fun == pytest.approx(-9024 - 20638, rel=1e-8)


def test_a_minimiser_is_not_so_long_that_it_misses_the_bound():
    """q0 is least on a plane, on which q1 is indefinite and so takes any value."""
    stalls, n = 0, 100
    for seed in range(70):
        rng = np.random.default_rng(seed)
        T = np.eye(n) + np.diag(rng.integers(-1, 2, n - 1), 1)
        d0, d1 = np.r_[0, 0, rng.integers(1, 3, n - 2)], np.r_[1, -1, rng.integers(-2, 3, n - 2)]
        separable = (np.diag(d0), d0 * rng.integers(-3, 4, n), 0.0), (np.diag(d1), 0 * d1, 0.0)
        problem = Problem(*(substituted(q, T, np.zeros(n)) for q in separable), 3.0, 3.0)
        distant, _ = shifted(problem, seed, 16)
        q0, q1 = gtrs.Quadratic(*distant.q0), gtrs.Quadratic(*distant.q1)
        if (result := subspace_alone(q0, q1, lb=3, ub=3)).success:
            point = np.r_[result.x, 1]
            assert abs(bilinear(distant.H1, point, point)[0] - 3) <= 0.1, seed
        stalls += not result.success
    assert stalls <= 14


@pytest.mark.parametrize("digits", [np.float32, np.float64])
def test_a_single_point_that_rounding_has_removed_is_still_the_answer(digits):
    """|x - t|^2 <= 0, expanded. Its constant is rounded, upwards about half of the time."""
    rng, noted = np.random.default_rng(0), 0
    for n in (2, 3, 10, 30) * 10:
        t = (rng.normal(size=n) * 10.0 ** rng.integers(-3, 4, n)).astype(digits).astype(float)
        point = gtrs.Quadratic(np.eye(n), -t, t @ t)
        result = gtrs.solve(gtrs.Quadratic(None, np.ones(n)), point, ub=0)
        excess = Fraction(t @ t) - exact(t) @ exact(t)
        if result.success:
            assert abs(result.x - t).max() <= 1e-7 * abs(t).max()
            assert ("if the bound is the extreme of q1" in result.message) == (excess > 0)
            noted += excess > 0
        else:  # the constant happens to end in zeros, and is taken at its word
            assert result.status == "infeasible" and excess > 0 and digits is np.float32
    assert noted >= 10


def clock_offsets(seed, n):
    """Two sums of (x_i - x_j - t_i + t_j)^2 over graphs, expanded about timestamps t."""
    rng = np.random.default_rng(seed)
    t = 1.7e9 + 1e4 * rng.normal(size=n)
    forms = []
    for centre in (t + rng.normal(size=n), t):
        W = np.triu(rng.uniform(0.5, 2, (n, n)) * (rng.random((n, n)) < 3 / n), 1)
        W[0, 1:] = rng.uniform(0.5, 2, n - 1)
        L = np.diag((W + W.T).sum(axis=1)) - W - W.T
        forms.append((L, -L @ centre, centre @ L @ centre))
    return *forms, t


@pytest.mark.parametrize(("form", "method"), [(np.array, "dense"), (aslinearoperator, "subspace")])
@pytest.mark.parametrize("objective", ["expanded", "squares"])
def test_digits_lost_to_timestamps_do_not_make_a_problem_infeasible(form, method, objective):
    """They show only in a slope along the vector of ones, of about 1e-11 of b."""
    without_point = 0
    for seed in (*range(15), 139, 197, 234):
        (A0, b0, c0), (A1, b1, c1), t = clock_offsets(seed, 45)
        q0 = gtrs.Quadratic(form(A0), b0, c0)
        if objective == "squares":
            differences = np.diff(np.eye(45), axis=0)
            q0 = gtrs.Quadratic.squared_norm(form(differences), differences @ t)
        result = gtrs.solve(q0, gtrs.Quadratic(form(A1), b1, c1), ub=10, method=method)
        assert result.status in ("optimal", "stalled"), seed
        without_point += result.x is None
        if result.success:  # both functions put x within a few seconds of t, but for an offset
            assert np.ptp(result.x - t) < 10, seed
    # Whether there is a minimum is in doubt, so a stall is right. It should still find a point.
    assert without_point <= {"expanded": 5, "squares": 13}[objective]
