"""Random small integer problems, many of them degenerate, with every claim checked exactly.

GTRS_DIFFERENTIAL_COUNT sets the number of problems for each route.
"""

from __future__ import annotations

import functools
import math
import os
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
from scipy.sparse.linalg import aslinearoperator
from support.integer_problems import random_problem
from support.judge import Problem, faults
from support.routes import subspace_alone

import gtrs

COUNT = int(os.environ.get("GTRS_DIFFERENTIAL_COUNT", "1500"))
# Seeds on which rounding can fake a claim: a huge multiplier at a single feasible point, a ray of
# doubtful curvature, a point far along a null vector, and a variable that only b(gamma) uses.
DELICATE = (23228, 80160, 83898, 97666, 58830, 7773, 16594, 20623, 3545, 32823)
SEEDS = (*range(COUNT), *DELICATE)

problem_of = functools.lru_cache(2000)(random_problem)


def answers(solve, form=np.asarray, **options):
    """Each seed, its problem and the result. Fails at the end if any claim was false."""
    found = []
    for seed in SEEDS:
        problem = problem_of(seed)
        q0, q1 = (gtrs.Quadratic(form(A), b, c) for A, b, c in (problem.q0, problem.q1))
        result = solve(q0, q1, lb=problem.lb, ub=problem.ub, **options)
        found += [f"seed {seed}: {fault}" for fault in faults(problem, result)]
        yield seed, problem, result
    assert not found, "\n".join(found[:20])


def is_decided(result: gtrs.Result) -> bool:
    return result.status in ("optimal", "infeasible", "unbounded")


@pytest.mark.parametrize(("method", "own_share"), [("dense", 1.0), ("subspace", 0.75)])
def test_every_random_integer_problem_is_decided_truly(method: str, own_share: float) -> None:
    """The subspace engine hands what it cannot certify to the dense one, but answers most."""
    answered_by = Counter()
    for seed, problem, result in answers(gtrs.solve, method=method):
        answered_by[result.method] += 1
        assert is_decided(result), seed
        # The subspace engine looks for a ray only among its few vectors.
        if result.status == "unbounded" and result.direction is None and result.method == "dense":
            assert not problem.has_open_cone_of_descent(), seed
    assert answered_by[method] >= own_share * len(SEEDS), answered_by


@pytest.mark.parametrize(
    ("solve", "form", "regular_stalls", "other_stalls"),
    [
        pytest.param(subspace_alone, np.asarray, 0.02, 0.27, id="subspace"),
        pytest.param(subspace_alone, aslinearoperator, 0.04, 0.27, id="operators"),
        pytest.param(
            functools.partial(gtrs.solve, method="minimax"), np.asarray, 0.05, 0.995, id="minimax"
        ),
    ],
)
def test_an_engine_alone_claims_truly_and_seldom_stalls(solve, form, regular_stalls, other_stalls):
    """The shares bound its stalls among the problems that meet its assumptions, and the others."""
    stalled, problems, unexplained = {True: [], False: []}, Counter(), 0
    for seed, problem, result in answers(solve, form):
        is_regular = problem.is_regular()
        problems[is_regular] += 1
        if not is_decided(result):
            stalled[is_regular].append(seed)
            is_named = "Slater" in result.message or "positive definite" in result.message
            unexplained += result.method == "minimax" and not is_regular and not is_named
    assert problems[True] >= len(SEEDS) / 10
    assert len(stalled[True]) <= regular_stalls * problems[True], stalled[True]
    assert len(stalled[False]) <= other_stalls * problems[False]
    # Outside its assumptions minimax nearly always stalls, and should then say which is broken.
    assert unexplained <= 0.02 * problems[False]


def test_the_judge_knows_the_assumptions() -> None:
    def is_regular(A0, A1, c1, *bounds):
        return Problem(
            (np.diag(A0), np.zeros(2), 0.0), (np.diag(A1), np.zeros(2), c1), *bounds
        ).is_regular()

    assert is_regular([1, -1], [1, 1], -1.0)
    assert is_regular([2, -1], [-1, 1], -1.0)  # for 1 < gamma < 2
    assert not is_regular([1, -1], [-1, 1], -1.0)  # a single multiplier
    assert not is_regular([1, 0], [1, 0], -1.0)  # a shared null vector
    assert not is_regular([1, -1], [1, 1], 0.0)  # no interior
    assert not is_regular([1, -1], [1, 1], -1.0, 0.0, math.inf)  # gamma has the wrong sign


def test_the_judge_rejects_each_kind_of_false_claim() -> None:
    saddle = (np.diag([1.0, -1.0]), np.zeros(2), 0.0)
    disc = Problem(saddle, (np.eye(2), np.zeros(2), -1.0))
    x, d = np.array([0.0, 1.0]), np.array([0.0, 1.0])
    true = gtrs.Result(x, -1.0, -1.0, 1.0, "optimal", "", 1, 0, "dense", None, None)
    assert not list(faults(disc, true))
    for change, words in [
        ({"x": 0 * x, "fun": 0.0, "lower_bound": 0.0}, "above the optimum"),
        ({"x": 2 * x, "fun": -4.0, "lower_bound": -4.0}, "x is infeasible"),
        ({"fun": -1.000001, "lower_bound": -1.000001}, "but q0(x)"),
        ({"lower_bound": -1.000001}, "the gap"),
        ({"status": "infeasible"}, "is feasible"),
        ({"status": "unbounded", "lower_bound": -math.inf}, "is bounded"),
        ({"status": "unbounded", "direction": d}, "leaves"),
        ({"status": "unbounded", "direction": d[::-1]}, "does not fall"),
    ]:
        assert any(words in fault for fault in faults(disc, replace(true, **change))), words
