"""Random small integer problems, many of them degenerate, with every claim checked exactly.

GTRS_DIFFERENTIAL_COUNT sets the number of problems for each method.
"""

from __future__ import annotations

import math
import os
from dataclasses import replace

import numpy as np
import pytest
from scipy.sparse.linalg import aslinearoperator
from support.integer_problems import random_problem
from support.judge import Problem, faults

import gtrs
from gtrs._model.options import new_control
from gtrs._model.quadratic import paired_forms
from gtrs._model.result import result_of
from gtrs_ext._subspace.solver import SubspaceSolver

COUNT = int(os.environ.get("GTRS_DIFFERENTIAL_COUNT", "1500"))
# The methods. The subspace engine hands what it cannot certify to the dense one.
MUST_DECIDE = {"dense": True, "subspace": True, "minimax": False}
# Seeds on which rounding can fake a claim: a huge multiplier at a single feasible point, a ray of
# doubtful curvature, a point far along a null vector, and a variable that only b(gamma) uses.
DELICATE = (23228, 80160, 83898, 97666, 58830, 7773, 16594, 20623, 3545)


def solve(problem: Problem, method: str) -> gtrs.Result:
    q0, q1 = gtrs.Quadratic(*problem.q0), gtrs.Quadratic(*problem.q1)
    return gtrs.solve(q0, q1, lb=problem.lb, ub=problem.ub, method=method)


def shortcomings(problem: Problem, result: gtrs.Result) -> list[str]:
    if result.status not in ("optimal", "infeasible", "unbounded"):
        return [f"ends with {result.status}"]
    lacks_ray = result.status == "unbounded" and result.direction is None
    lacks_ray &= result.method == "dense"  # the subspace engine looks only among its few vectors
    return ["has no direction"] if lacks_ray and problem.has_open_cone_of_descent() else []


@pytest.mark.parametrize("method", MUST_DECIDE)
def test_every_claim_on_random_integer_problems_is_true(method: str) -> None:
    found = []
    for seed in (*range(COUNT), *DELICATE):
        problem = random_problem(seed)
        result = solve(problem, method)
        missing = shortcomings(problem, result) if MUST_DECIDE[method] else []
        found += [f"seed {seed}: {fault}" for fault in (*faults(problem, result), *missing)]
    assert not found, "\n".join(found[:20])


def test_every_claim_on_operators_is_true() -> None:
    """Only products tell their terms' sizes, and no dense engine stands behind these claims."""
    found = []
    for seed in (*range(COUNT), *DELICATE, 32823):
        problem, control = random_problem(seed), new_control()
        q0, q1 = (gtrs.Quadratic(aslinearoperator(A), b, c) for A, b, c in (problem.q0, problem.q1))
        SubspaceSolver(*paired_forms(q0, q1)[:2]).solve(problem.lb, problem.ub, control)
        result = result_of(control, "subspace", False)
        found += [f"seed {seed}: {fault}" for fault in faults(problem, result)]
    assert not found, "\n".join(found[:20])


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
