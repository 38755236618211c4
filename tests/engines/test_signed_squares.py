"""Sums of squares with weights of both signs, whose terms cancel in part or altogether.

The data are small integers, so the expansion is exact, and the judge decides every claim on that.
GTRS_DIFFERENTIAL_COUNT sets the number of problems.
"""

import math
import os
from collections import Counter
from fractions import Fraction

import numpy as np
from support.judge import DEEP, Problem, exact
from support.verified import is_verified

import gtrs

COUNT = int(os.environ.get("GTRS_DIFFERENTIAL_COUNT", "200"))
# Terms that cancel along a direction, a single multiplier, a slope that is rounding, and one that
# is not.
DELICATE = (238, 454, 689, 741, 1445, 698, 1539, 2322, 423, 639, 12314, 24248)
CLOSE = Fraction(1, 10**6)  # how far q1 may be off its bounds
SLACK = 1e-7  # and a value off the optimum


def random_term(rng, rows, signs):
    """(M, y, weights)."""
    y = rng.integers(-2, 3, len(rows)) * rng.choice([0.0, 1.0])
    return 1.0 * rows, y, np.resize(signs, len(rows)) * rng.choice([1.0, 2.0])


def random_problem(seed):
    """The two functions as sums of squares, and the problem as the judge takes it."""
    rng = np.random.default_rng(seed)
    n = rng.choice([3, 4, 6, 9, 12])
    shared, other, fit = (rng.integers(-2, 3, (rng.integers(1, m), n)) for m in (4, 3, 7))
    signs = [[1], [-1], [1, -1], [1, -1]]
    terms0, terms1 = ([random_term(rng, shared, signs[rng.integers(4)])] for _ in range(2))
    if rng.random() < 0.5:  # A(gamma) is semidefinite for one gamma, and often for no other
        (M, y, w), factor = terms1[0], rng.choice([-1, 1, 3, 256])
        terms0 = [random_term(rng, other, [1]), (M, y, factor * w)]
    if rng.random() < 0.5:  # a fit, less some or all of its own rows
        (M, y, w), held = random_term(rng, fit, [1]), rng.integers(1, 9)
        (terms0, terms1)[rng.integers(2)].extend([(M, y, w), (M[:held], y[:held], -w[:held])])
    level = float(rng.integers(-3, 4))
    bounds = [(level, level), (level, math.inf), (-math.inf, level)][rng.integers(3)]
    posed, expanded = [], []
    for terms in terms0, terms1:
        squares = [gtrs.Quadratic.squared_norm(M, y, weight=w) for M, y, w in terms]
        posed.append(sum(squares[1:], squares[0]))
        M, y, w = map(np.concatenate, zip(*terms, strict=True))
        expanded.append((M.T * w @ M, -M.T * w @ y, w * y @ y))
    return posed, Problem(*expanded, *bounds)


def is_true(problem, result):
    if result.status == "infeasible" or not problem.is_feasible():
        return result.status == "infeasible" and not problem.is_feasible()
    point = np.array([*exact(result.x), 1], object)
    fun, level = (Fraction(point @ H @ point) for H in (problem.H0, problem.H1))
    if max(problem.lb - level, level - problem.ub) > CLOSE:
        return False
    if result.status == "unbounded":
        return not problem.is_at_least(DEEP)
    slack = Fraction(SLACK) * (1 + abs(fun))
    return (
        abs(fun - Fraction(result.fun)) <= slack
        and problem.is_at_least(max(fun, Fraction(result.lower_bound)) - slack, result.multiplier)
        and not problem.is_at_least(fun + slack, result.multiplier)
    )


def test_every_claim_is_true_and_stalls_are_few():
    """What `verify` cannot decide is left to the exact judge."""
    statuses, undecided = Counter(), 0
    for seed in (*range(COUNT), *DELICATE):
        posed, problem = random_problem(seed)
        bounds = {"lb": problem.lb, "ub": problem.ub}
        result = gtrs.solve(*posed, **bounds)
        statuses[result.status] += 1
        if not is_verified(*posed, result, SLACK, **bounds):
            undecided += 1
            assert result.status == "stalled" or is_true(problem, result), seed
        elif result.status == "unbounded":
            assert is_true(problem, result), seed
    assert statuses["stalled"] <= 0.005 * statuses.total(), statuses
    assert undecided <= 0.08 * statuses.total()


def test_rows_that_decay_keep_their_negative_curvature():
    """q0 = |P(x - t)|^2 + q1 is least at t, on the level of q1 there. M holds narrow bumps."""
    stalls = 0
    for seed in range(60):
        rng, grid = np.random.default_rng(seed), np.linspace(0, 1, 30)
        M, P = np.exp(-((30 * (grid - rng.random((3, 1)))) ** 2)), rng.normal(size=(2, 30))
        q1 = gtrs.Quadratic.squared_norm(M, rng.normal(size=3), weight=[1, -1, 1])
        level = q1(t := rng.normal(size=30))
        q0 = gtrs.Quadratic.squared_norm(P, P @ t) + q1
        result = gtrs.solve(q0, q1, lb=level, ub=math.inf)
        stalls += result.status == "stalled"
        assert result.status == "stalled" or abs(result.fun - level) < 1e-7, seed
        assert result.lower_bound < level + 1e-7, seed
    assert stalls <= 2


def test_a_heavy_row_does_not_lead_far_along_directions_that_cancel():
    """q0 = |M(x - t)|^2 - q1 is least at t, under the level of q1 there. The rows of M decay."""
    norm, stalls = gtrs.Quadratic.squared_norm, 0
    for seed in range(40):
        rng = np.random.default_rng(seed)
        M, B, t, miss = (1.0 * rng.integers(-9, 10, shape) for shape in ((12, 10), (4, 10), 10, 4))
        M, signs = M / 8.0 ** np.arange(12)[:, None], np.array([1.0, -1, 1, -1])
        B[0] *= 1e5
        q1, level = norm(B, B @ t + miss, weight=signs), signs @ miss**2
        result = gtrs.solve(norm(M, M @ t) - q1, q1, ub=level)
        stalls += result.status == "stalled"
        assert result.status == "stalled" or abs(result.fun + level) < 1e-2, seed
        assert result.lower_bound < 1e-2 - level, seed
    assert stalls <= 10
