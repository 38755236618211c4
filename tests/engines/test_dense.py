"""The dense engine on problems whose answers are known by construction."""

from __future__ import annotations

import math
import time
from dataclasses import replace
from typing import Any

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from support.integer_problems import random_problem, substituted
from support.judge import EPS, Problem, faults

import gtrs

INF = math.inf


def solve(problem: Problem, **options: Any) -> gtrs.Result:
    q0, q1 = gtrs.Quadratic(*problem.q0), gtrs.Quadratic(*problem.q1)
    return gtrs.solve(q0, q1, lb=problem.lb, ub=problem.ub, method="dense", **options)


def value(q: Any, x: np.ndarray) -> float:
    return float(x @ (q[0] @ x) + 2 * q[1] @ x + q[2])


def with_optimum(S: Any, A1: Any, gamma: float, x: np.ndarray, b1: np.ndarray) -> Problem:
    """x minimises the Lagrangian, whose matrix is S, and has q1(x) = 0."""
    q0 = (S - gamma * A1, -(S @ x) - gamma * b1, 0.0)
    bounds = (-INF, 0.0) if gamma >= 0 else (0.0, INF)
    return Problem(q0, (A1, b1, -value((A1, b1, 0), x)), *bounds)


def draw(rng: np.random.Generator, *shape: int) -> np.ndarray:
    return rng.integers(-5, 6, shape).astype(float)


def regular(seed: int, n: int, gamma: float = 2.0) -> tuple[Problem, np.ndarray]:
    rng = np.random.default_rng(seed)
    G, M, x = draw(rng, n, n), draw(rng, n, n), draw(rng, n)
    return with_optimum(G @ G.T + np.eye(n), M + M.T, gamma, x, draw(rng, n) + 0.5), x


@pytest.mark.parametrize("n", [1, 2, 3, 5, 9, 33, 100])
@pytest.mark.parametrize("gamma", [0.0, 2.0**-20, 3.0, -0.5, 2.0**12])
def test_x_is_accurate_to_working_precision_times_the_condition(n: int, gamma: float) -> None:
    problem, x = regular(n, n, gamma)
    (A0, b0, _), (A1, b1, c1) = problem.q0, problem.q1
    g1 = A1 @ x + b1
    inverse = np.linalg.inv(np.block([[A0 + gamma * A1, g1[:, None]], [g1, 0]]))
    sizes0, sizes1 = abs(A0) @ abs(x) + abs(b0), abs(A1) @ abs(x) + abs(b1)
    sensitivity = abs(inverse) @ np.r_[sizes0 + abs(gamma) * sizes1, abs(x) @ sizes1 + abs(c1)]
    if gamma == 0:  # the constraint may count as active or not
        sensitivity[:-1] += abs(np.linalg.inv(A0)) @ sizes0
    result = solve(problem)
    assert result.status == "optimal"
    assert abs(result.x - x).max() <= 16 * EPS * sensitivity[:-1].max()
    assert abs(result.multiplier - gamma) <= 16 * EPS * sensitivity[-1]


@pytest.mark.parametrize("n", [4, 20, 90])
@pytest.mark.parametrize("nullity", [1, 3])
@pytest.mark.parametrize("lift", [0.0, 2.0**-40, 2.0**-20])
@pytest.mark.parametrize("end", [1, -1])
def test_hard_cases_at_either_end_of_gamma(n: int, nullity: int, lift: float, end: int) -> None:
    rng = np.random.default_rng(n)
    G, x = draw(rng, n, n - nullity), draw(rng, n)
    A1 = end * (np.eye(n) - G @ G.T / 4)
    problem = with_optimum(G @ G.T + lift * np.eye(n), A1, 1.5, x, draw(rng, n))
    result = solve(problem)
    assert result.status == "optimal"
    assert result.fun == pytest.approx(value(problem.q0, x), rel=1e-11)
    assert result.multiplier == pytest.approx(1.5, rel=1e-9)


def plane(*coefficients: float) -> Any:
    """xx x^2 + 2 xy x y + yy y^2 + 2 bx x + 2 by y + c."""
    xx, xy, yy, bx, by, c = map(float, coefficients)
    return np.array([[xx, xy], [xy, yy]]), np.array([bx, by]), c


DEGENERATE = {  # the optimum is inf if infeasible, and -inf if unbounded
    "one multiplier": (plane(2, 0, -2, 0, 0, 0), plane(-1, 0, 1, 0, 0, 3), -INF, 0, 6),
    "one multiplier, defective": (plane(1, -1, 0, -1, 0, 0), plane(0, 1, 0, 0, 0, -4), 0, 0, -5),
    "free variable": (plane(-1, 0, 0, 0, 0, 0), plane(1, 0, 0, 0, 0, -9), -INF, 0, -9),
    "linear variable": (plane(2, 0, 0, 0, 1, 0), plane(1, 0, 0, 1, 1, 0), 0, 0, -1),
    "one feasible point": (plane(-1, 1, 0, 0, 0, 0), plane(1, 0, 1, -1, -2, 5), -INF, 0, 3),
    "one feasible line": (plane(0, 1, 1, 0, 0, 0), plane(1, 0, 0, -3, 0, 9), -INF, 0, -9),
    "constant constraint": (plane(1, 0, 0, 2, 0, 0), plane(0, 0, 0, 0, 0, 0), 0, 0, -4),
    "constant objective": (plane(0, 0, 0, 0, 0, 7), plane(0, 1, 0, 0, 0, 1), 0, 0, 7),
    "saddle on a line": (plane(-1, 0, 1, 0, 0, 0), plane(0, 0, 0, 1, 0, -6), 0, 0, -9),
    "saddle on a slab": (plane(-1, 0, 1, 0, 1, 0), plane(0, 0, 0, 1, 0, 0), -4, 2, -5),
    "empty ellipse": (plane(1, 0, 1, 0, 0, 0), plane(1, 0, 2, 1, 0, 2), -INF, 0, INF),
    "empty strip": (plane(1, 0, 1, 0, 0, 0), plane(-1, 0, 0, 0, 0, 0), 1, INF, INF),
    "false constant": (plane(1, 0, 1, 0, 0, 0), plane(0, 0, 0, 0, 0, 1), -INF, 0, INF),
    "open cone": (plane(-1, 0, 0, 0, 0, 0), plane(1, 0, -1, 0, 0, 1), -INF, 0, -INF),
    "ray off the centre": (plane(0, 1, 0, 0, 0, 0), plane(1, 0, 0, 0, 0, -1), -INF, 0, -INF),
    "ray on a cone": (plane(1, 0, -3, 0, 0, 0), plane(1, 0, -1, 0, 0, 0), 0, 0, -INF),
    "ray in a half-plane": (plane(0, 0, 1, 1, 0, 0), plane(0, 0, 0, 1, 0, 0), -INF, 0, -INF),
}
DISGUISES = {
    "plain": (np.eye(2), np.zeros(2)),
    "sheared": (np.array([[2.0, 1], [5, 3]]), np.array([3.0, -1])),
    "in other units": (np.array([[2.0**30, 2.0**-20], [0, 2.0**-20]]), np.zeros(2)),
}


def disguised(problem: Problem, T: np.ndarray, shift: np.ndarray) -> Problem:
    q0, q1 = (substituted(q, T, shift) for q in (problem.q0, problem.q1))
    return replace(problem, q0=q0, q1=q1)


@pytest.mark.parametrize("name", DEGENERATE)
@pytest.mark.parametrize("disguise", DISGUISES)
def test_degenerate_problems_are_decided(name: str, disguise: str) -> None:
    *data, optimum = DEGENERATE[name]
    problem = disguised(Problem(*data), *DISGUISES[disguise])
    result = solve(problem)
    assert result.status == {INF: "infeasible", -INF: "unbounded"}.get(optimum, "optimal")
    assert not list(faults(problem, result))
    assert (result.direction is not None) == (optimum == -INF)
    if math.isfinite(optimum):
        assert result.fun == pytest.approx(optimum, rel=1e-11)


@pytest.mark.parametrize("disguise", DISGUISES)
def test_an_infimum_that_is_not_attained_is_named_and_approached(disguise: str) -> None:
    hyperbola = Problem(plane(1, 0, 0, 0, 0, 2), plane(0, 1, 0, 0, 0, -1), 0, 0)
    problem = disguised(hyperbola, *DISGUISES[disguise])
    result = solve(problem)
    assert result.status == "optimal"
    assert "not attained" in result.message
    assert result.lower_bound == pytest.approx(2, abs=1e-12)
    assert result.fun == pytest.approx(2, abs=1e-5)
    assert not list(faults(problem, result))


def test_descent_along_a_parabola_has_no_direction() -> None:
    result = solve(Problem(plane(0, 0, 0, 1, 0, 0), plane(1, 0, 0, 0, -1, 0)))
    assert result.status == "unbounded"
    assert result.direction is None
    assert result.x[0] ** 2 <= 2 * result.x[1]


@pytest.mark.parametrize("A1", [np.eye(2), np.array([[2.0, 1], [1, 2]])])
def test_a_small_ellipse_far_from_the_origin_is_not_taken_for_a_point(A1: np.ndarray) -> None:
    centre, slope = np.array([3e7, -4e7]), np.array([3.0, 4.0])
    q1 = (A1, -A1 @ centre, centre @ A1 @ centre)
    result = solve(Problem((0 * A1, slope, -2 * slope @ centre), q1, ub=1.0))
    assert result.status == "optimal"
    assert result.fun == pytest.approx(-2 * math.sqrt(slope @ np.linalg.solve(A1, slope)), abs=1e-5)


def rescaled(problem: Problem, objective: float, constraint: float) -> Problem:
    q0, q1 = problem.q0, problem.q1
    return Problem(
        (objective * q0[0], objective * q0[1], objective * q0[2]),
        (constraint * q1[0], constraint * q1[1], constraint * q1[2]),
        constraint * problem.lb,
        constraint * problem.ub,
    )


@pytest.mark.parametrize("n", [1, 4])
@pytest.mark.parametrize("objective", [1e-150, 1e150])
@pytest.mark.parametrize("constraint", [1e-150, 1e150])
def test_entries_near_the_ends_of_the_range(n: int, objective: float, constraint: float) -> None:
    problem, x = regular(1, n)
    result = solve(rescaled(problem, objective, constraint))
    assert result.x == pytest.approx(x, abs=1e-10)
    assert result.multiplier == pytest.approx(2 * objective / constraint, rel=1e-9, abs=0)


@pytest.mark.parametrize("n", [1, 4])
def test_a_huge_bound_that_is_not_reached_changes_nothing(n: int) -> None:
    problem, x = regular(2, n)
    assert solve(replace(problem, lb=-1.7e308)).x == pytest.approx(x, abs=1e-11)


def test_an_optimum_beyond_the_range_of_doubles_is_not_claimed() -> None:
    result = solve(Problem(plane(-1e200, 1, 0, 0, 0, 0), plane(1, 0, 1, 0, 0, 0), ub=1e200))
    assert result.status == "stalled"
    assert result.lower_bound == -INF


@settings(max_examples=300, deadline=None, derandomize=True, database=None)
@given(st.integers(0, 2**32), st.integers(-200, 200), st.integers(-200, 200), st.data())
def test_the_answer_survives_scaling_translation_and_a_change_of_variables(
    seed: int, objective: int, constraint: int, data: st.DataObject
) -> None:
    problem = random_problem(seed)
    n = len(problem.q0[1])

    def integers(top: int, count: int) -> np.ndarray:
        entries = st.lists(st.integers(-top, top), min_size=count, max_size=count)
        return np.array(data.draw(entries), float)

    M = integers(1, n * n).reshape(n, n)
    T = (np.eye(n) + np.tril(M, -1)) @ (np.eye(n) + np.triu(M, 1)) * 2.0 ** integers(40, n)
    changed = rescaled(disguised(problem, T, integers(9, n)), 2.0**objective, 2.0**constraint)
    before, after = solve(problem), solve(changed)
    assert after.status == before.status != "stalled"
    if before.success:
        assert after.lower_bound / 2.0**objective == pytest.approx(before.lower_bound, 1e-7, 1e-7)


@pytest.mark.parametrize("floor", [0.0, 2.0**-30, 1.0])
@pytest.mark.parametrize("signs", [(1.0,), (1.0, -2.0, 0.0)])
def test_large_diagonal_problems(floor: float, signs: tuple[float, ...]) -> None:
    rng, n = np.random.default_rng(0), 200_001
    s, a1, x = rng.integers(1, 99, n) + floor, rng.choice(signs, n), draw(rng, n)
    s[7], a1[7] = floor, 1
    problem = with_optimum(sp.diags_array(s), sp.diags_array(a1), 4.0, x, draw(rng, n))
    result = solve(problem)
    assert result.status == "optimal"
    assert result.fun == pytest.approx(value(problem.q0, x), rel=1e-13)
    assert abs(np.delete(result.x - x, 7)).max() <= 1e-9


def test_a_large_diagonal_problem_heeds_the_time_limit() -> None:
    rng, n = np.random.default_rng(0), 2_000_000
    q0, q1 = (gtrs.Quadratic(sp.diags_array(rng.normal(size=n))) for _ in range(2))
    start = time.thread_time()
    assert gtrs.solve(q0, q1, lb=0.0, time_limit=0.0).status == "time_limit"
    assert time.thread_time() - start < 1


@pytest.mark.parametrize("seed", range(6))
def test_descent_along_an_unused_variable_is_found_beside_small_eigenvalues(seed: int) -> None:
    rng, n = np.random.default_rng(seed), 90
    B = np.linalg.qr(rng.standard_normal((n, n)))[0] * np.logspace(-2.5, 0, n)
    B[n // 3] = 0
    M = draw(rng, n, n)
    problem = Problem((B @ B.T, np.ones(n), 0.0), (M @ M.T, np.zeros(n), 0.0), 1.0, INF)
    assert solve(problem).status == "unbounded"
