"""What `optimal` promises for expanded data: short points, distant origins, every digit, any scale.

GTRS_DIFFERENTIAL_COUNT sets the number of random problems of each kind.
"""

import math
import os
import re
from collections import Counter
from fractions import Fraction

import numpy as np
import pytest
from support import judge
from support.integer_problems import substituted
from support.judge import EPS, Problem

import gtrs

COUNT = int(os.environ.get("GTRS_DIFFERENTIAL_COUNT", "150"))
INF = math.inf
ALLOWANCE = re.compile(r" The gap is closed only by the rounding allowance, which is (\S+)\.$")


def solve(problem, **options):
    q0, q1 = gtrs.Quadratic(*problem.q0), gtrs.Quadratic(*problem.q1)
    return gtrs.solve(q0, q1, lb=problem.lb, ub=problem.ub, method="dense", **options)


def draw(rng, *shape):
    return rng.integers(-5, 6, shape).astype(float)


def value(q, x):
    """Exactly, and the size of the terms."""
    H, point = judge.homogeneous(*q), judge.exact(np.r_[x, 1])
    return Fraction(point @ H @ point), Fraction(abs(point) @ abs(H) @ abs(point))


def planted(rng, nullity=0, most=12):
    """Small integers with the minimiser x, at which A(gamma) has this nullity."""
    n = int(rng.integers(2, most + 1))
    G, M, x, b1 = draw(rng, n, n - nullity), draw(rng, n, n), draw(rng, n), draw(rng, n) + 0.5
    S = G @ G.T + (0 if nullity else np.eye(n))
    if not nullity and rng.random() < 0.2:
        S, M = np.diag(np.diag(S)), np.diag(np.diag(M))
    A1 = [M @ M.T + np.eye(n), M + M.T, np.diag(np.arange(n) % 2.0)][rng.integers(3)]
    gamma = rng.choice([0.25, 3.0, -2.0] if nullity else [0.0, 0.25, 3.0, -2.0])
    q1 = (A1, b1, -x @ (A1 @ x + 2 * b1))
    bounds = (-INF, 4.0) if gamma == 0 else (-INF, 0.0) if gamma > 0 else (0.0, INF)
    return Problem((S - gamma * A1, -S @ x - gamma * b1, 0.0), q1, *bounds), x


def moved(problem, shift, keep_constant):
    q0, q1 = (substituted(q, np.eye(len(shift)), -shift) for q in (problem.q0, problem.q1))
    return Problem((*q0[:2], q0[2] * keep_constant), q1, problem.lb, problem.ub)


def test_a_distant_origin_costs_only_the_digits_that_x_cannot_hold():
    for seed in range(COUNT):
        rng = np.random.default_rng(seed)
        problem, x = planted(rng)
        shift = np.round(rng.uniform(-1, 1, len(x)) * 2.0 ** rng.integers(8, 18))
        problem = moved(problem, shift, seed % 2)
        result = solve(problem)
        assert result.status == "optimal", seed
        assert abs(result.x - shift - x).max() <= 1e-9, seed
        assert result.fun == pytest.approx(value(problem.q0, result.x)[0], rel=1e-9, abs=1e-9), seed


def test_a_hard_case_far_from_the_origin_keeps_its_optimum():
    for seed in range(COUNT):
        rng = np.random.default_rng(seed)
        problem, x = planted(rng, nullity=1)
        shift = np.round(rng.uniform(-1, 1, len(x)) * 2.0 ** rng.integers(8, 18))
        problem = moved(problem, shift, True)
        result, optimum = solve(problem), value(problem.q0, x + shift)[0]
        assert result.status == "optimal", seed
        assert value(problem.q0, result.x)[0] == pytest.approx(optimum, rel=1e-8, abs=1e-6), seed
        assert abs(value(problem.q1, result.x)[0]) <= 1e-6, seed


@pytest.mark.parametrize("A1", [np.eye(2), np.array([[2.0, 1], [1, 2]])])
def test_an_empty_ellipse_far_from_the_origin_is_not_taken_for_a_point(A1):
    centre = np.array([5e6, -7e6])
    q1 = (A1, -A1 @ centre, centre @ A1 @ centre + 1)
    assert solve(Problem((A1, np.ones(2), 0.0), q1)).status == "infeasible"


def test_rtol_0_gives_every_digit_whatever_the_condition():
    for seed in range(COUNT):
        rng = np.random.default_rng(seed)
        problem, x = planted(rng, most=7)
        n = len(x)
        T = np.eye(n) + np.diag(rng.integers(-6, 7, n - 1), 1)  # its inverse holds integers too
        q0, q1 = (substituted(q, T, np.zeros(n)) for q in (problem.q0, problem.q1))
        x = np.round(np.linalg.solve(T, x))
        result = solve(Problem(q0, q1, problem.lb, problem.ub), rtol=0)
        assert result.status == "optimal", seed
        assert abs(result.x - x).max() <= 2 * EPS * abs(x).max(), seed


def singular_objective(rng):
    """H and g that are singular and compatible but for rounding, and the shortest minimiser."""
    n = int(rng.choice([2, 3, 5, 12, 40, 100], p=[0.2, 0.2, 0.2, 0.2, 0.15, 0.05]))
    if rng.random() < 0.3:
        W = np.triu(rng.uniform(0.1, 1, (n, n)), 1)
        H, x = np.diag((W + W.T).sum(axis=1)) - W - W.T, rng.normal(size=n)
        return H, -H @ x, x - x.mean()
    rank = int(rng.integers(1, n))
    J = rng.normal(size=(rank, n)) * np.geomspace(1, 10 ** -rng.uniform(0, 2), rank)[:, None]
    y = rng.normal(size=rank)
    return J.T @ J, -J.T @ y, np.linalg.lstsq(J, y, rcond=None)[0]


def test_rounding_errors_do_not_lead_x_to_the_edge_of_a_loose_ball():
    for seed in range(COUNT):
        rng = np.random.default_rng(seed)
        H, g, x = singular_objective(rng)
        radius = np.linalg.norm(x) * 10 ** rng.uniform(0.5, 12)
        result = gtrs.solve_trs(H, g, radius, method="dense", rtol=[1e-9, 0][seed % 2])
        assert result.status == "optimal", seed
        assert np.linalg.norm(result.x) <= 1.5 * np.linalg.norm(x), seed
        assert result.fun == pytest.approx(g @ x / 2, rel=1e-8), seed


@pytest.mark.parametrize(("curvature", "slope"), [(-(2.0**-40), 0.0), (0.0, 2.0**-36)])
def test_curvature_and_slope_beyond_rounding_are_followed(curvature, slope):
    ones, radius = np.ones(4), 2.0**20
    H = 4 * np.eye(4) - (1 - curvature / 4) * np.outer(ones, ones)
    result = gtrs.solve_trs(H, np.array([1, -1, 2, -2]) + slope / 2 * ones, radius)
    assert result.status == "optimal"
    assert abs(result.x @ ones) / 2 == pytest.approx(radius, rel=1e-3)


def test_the_message_gives_the_allowance_only_where_it_closes_the_gap():
    A, b = np.array([[3.0, 1], [1, 5]]), np.array([-1.0, -3])
    least = -b @ np.linalg.solve(A, b)
    constants = -least + np.array([1, 1e-12, 0, 0]) * abs(least)
    A1, c1 = np.eye(2), np.array([-1e4, -1e4, -1e4, -0.1])
    batch = gtrs.solve_batch(A, b, constants, A1, None, c1)
    assert batch.success.all()
    assert not any(map(ALLOWANCE.search, batch.message))  # twice the precision was enough

    result = gtrs.solve(gtrs.Quadratic(3 * np.eye(1), [-3.0], 3.0), gtrs.Quadratic(np.eye(1)), ub=9)
    assert (result.fun, result.message) == (0, "x is a global minimiser.")

    # (3x - 1)^2 is 0 at a point that no double holds.
    single = gtrs.solve(gtrs.Quadratic([[9.0]], [-3.0], 1.0), gtrs.Quadratic(np.eye(1)), ub=9)
    scales = np.array([1.0, 1024.0])
    batch = gtrs.solve_batch(
        9 * scales[:, None, None], -3 * scales[:, None], scales, np.eye(1), None, -9
    )
    sizes = [float(ALLOWANCE.search(text)[1]) for text in (single.message, *batch.message)]
    assert sizes == pytest.approx(64 * EPS * 4 * np.r_[1, scales], rel=0.05, abs=0)
    assert abs(single.fun) < EPS**2


@pytest.mark.parametrize("n", [1, 3, 50])
@pytest.mark.parametrize(
    ("curvature", "slope", "radius"),
    [(1e-300, 1e30, 1.0), (-1e-300, 1.0, 1e-10), (1e-200, 1e200, 1e-100), (-1e250, 1e-250, 1e10)],
)
def test_a_negligible_term_leaves_the_other_to_decide(n, curvature, slope, radius):
    H = curvature * (np.eye(n) + np.ones((n, n)))
    result = gtrs.solve_trs(H, np.full(n, slope), radius, method="dense")
    assert result.status == "optimal"
    assert np.linalg.norm(result.x / radius) == pytest.approx(1, rel=1e-13)
    optimum = min(-slope * math.sqrt(n) * radius, curvature * (n + 1) * radius**2 / 2)
    assert result.fun == pytest.approx(optimum, rel=1e-12, abs=0)


def false_claim(problem, result):
    """As judge.faults, for values whose terms may lie beyond the range of doubles."""
    if result.status == "infeasible":
        return problem.is_feasible()
    if result.status == "unbounded" and problem.is_at_least(-(2**9000)):
        return True
    slack = Fraction(np.finfo(float).tiny)
    if result.x is not None:
        (fun, terms0), (level, terms1) = value(problem.q0, result.x), value(problem.q1, result.x)
        slack += Fraction(judge.ROUNDING) * terms0
        room = Fraction(judge.ROUNDING) * terms1
        if level + room < problem.lb or level - room > problem.ub:
            return True
        if abs(fun - Fraction(result.fun)) > slack:
            return True
        if result.success and result.fun - result.lower_bound > max(slack, 1e-9 * abs(result.fun)):
            return True
    bound = result.lower_bound
    return bound > -INF and not problem.is_at_least(
        Fraction(bound) - max(slack, Fraction(judge.ROUNDING * abs(bound))), result.multiplier
    )


def test_no_claim_is_false_when_each_coefficient_has_a_scale_of_its_own(monkeypatch):
    monkeypatch.setattr(judge, "FAR", 2**9000)
    statuses = Counter()
    for seed in range(COUNT):
        rng = np.random.default_rng(seed)
        n = int(rng.integers(1, 4))
        M0, M1 = draw(rng, n, n), draw(rng, n, n)
        scales = 2.0 ** (rng.integers(-980, 980, 5) * rng.integers(0, 2, 5))
        A0 = M0 @ M0.T + np.eye(n) if seed % 2 else M0 + M0.T + np.eye(n) / 3
        A1 = M1 @ M1.T + np.eye(n) if seed % 3 else M1 + M1.T + np.eye(n) / 7
        q0 = (scales[0] * A0, scales[1] * draw(rng, n), 0.0)
        q1 = (scales[2] * A1, scales[3] * draw(rng, n) * rng.integers(2), 0.0)
        bound = scales[4] * rng.choice([1.0, 3.0, -1.0])
        problem = Problem(q0, q1, *[(-INF, bound), (bound, bound), (bound, INF)][rng.integers(3)])
        result = solve(problem)
        assert not false_claim(problem, result), seed
        statuses["overflow" if "overflow" in result.message else result.status] += 1
    assert statuses["stalled"] <= 0.12 * COUNT, statuses


def test_a_slope_at_rounding_level_in_an_empty_row_is_no_cause_to_stall():
    """The Laplacian of two hubs and some isolated nodes, with a multiplier of about 1e-14."""
    for seed in range(40):
        rng, n = np.random.default_rng(seed), 30
        H = np.zeros((n, n))
        H[:2] = rng.random((2, n)) < 0.6
        H = np.triu(H, 1) + np.triu(H, 1).T
        H += np.diag(H.sum(axis=1))
        x = rng.normal(size=n)
        g = -(H @ x + 1e-14 * x)
        result = gtrs.solve_trs(H, g, np.linalg.norm(x))
        assert result.success and result.fun == pytest.approx(-x @ H @ x / 2, rel=1e-9), seed
