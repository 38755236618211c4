"""Lower bounds from multipliers.

For any multipliers y of the linear constraints, the least value of q0 + y'((x, Cx) - ends) without
those constraints is a lower bound with them. With q0 left out, a positive bound proves that no
point is feasible.
"""

from __future__ import annotations

import math

import numpy as np

from gtrs._inequalities.function import Function, linear_form
from gtrs._inequalities.problem import Iterate, Problem
from gtrs._inequalities.run import Run
from gtrs._validation.numbers import Array
from gtrs_ext._gate.gate import EPS, ROUNDING
from gtrs_ext._matrix.form import Form
from gtrs_ext._matrix.intake import from_diagonal

GAP_SHARE = 1 / 4  # a subproblem may leave this share of the allowed gap open
EIGENVALUE_RTOL = 1e-2


def structural_bound(
    problem: Problem,
    at: Iterate,
    weight: float = 1.0,
    lowest: float | None = None,
    offset: Array | None = None,
) -> float:
    """A bound on weight q0 that takes no solve, from the diagonal that is known to lie under A.

    The Lagrangian of q1 and the rows is at least a sum of parabolas, one for each variable, that
    touches it at x + offset. Those are minimised over the box exactly. `lowest`, if given, is a
    proved bound on the eigenvalues of A(gamma).
    """
    q0, q1, _, _, sides = problem
    x, gamma, n = at.x, at.gamma, sides.n
    if not math.isfinite(gamma * problem.level(gamma)):
        return -math.inf
    (value0, slope0, terms0), (value1, slope1, terms1) = q0.near(x, offset), q1.near(x, offset)
    value = weight * value0 + gamma * (value1 - problem.level(gamma))
    slope = weight * slope0 + gamma * slope1
    terms = weight * terms0 + abs(gamma) * terms1
    if sides.m:
        y = sides.admissible(at.y)
        y[:n] = 0
        value += float(y @ (sides.apply(x) - sides.ends(y)))
        value += 0.0 if offset is None else float(y @ sides.apply(offset))
        slope, terms = slope + sides.adjoint(y), terms + sides.adjoint_terms(y)
    floors = q0.floors(weight) + q1.floors(gamma) if lowest is None else [lowest]
    bound = value + sides.least_in_box(x, offset, slope, terms, floors)
    return bound if bound < math.inf else -math.inf


def solved_bound(run: Run, at: Iterate, wanted: float, gap: float, weight: float = 1.0) -> float:
    """A bound on weight q0 from a solve with the linear constraints in the objective.

    The solve may leave `gap` open. If its bound is under `wanted`, a second one keeps the
    equalities as constraints, because the Lagrangian may be convex only on their plane.
    """
    q0, q1, lb, ub, sides = run.problem
    if not weight:
        q0 = Function(linear_form(np.zeros(sides.n)))
    y, bound = sides.admissible(at.y), -math.inf
    noise = ROUNDING * sides.adjoint_terms(y)
    tilted = q0.tilted(sides.adjoint(y), noise, -float(y @ sides.ends(y)))
    options = {**run.preconditioners, "x0": at.x, "rtol": EPS, "atol": GAP_SHARE * gap}
    for plane in (None,) if sides.plane is None else (None, sides.plane):
        result = run.subproblem(run.prepare(tilted, q1.form, plane), lb, ub, True, **options)
        bound = max(bound, result.lower_bound)
        if bound >= wanted:
            break
    return bound


def spectral_bound(run: Run, at: Iterate) -> float:
    """`structural_bound` from the least eigenvalue. In a box it is tight if that is near 0."""
    q0, q1, _, _, sides = run.problem
    sphere = Form(from_diagonal(np.ones(sides.n)), None, 0.0)
    solve = run.prepare(q0.homogeneous(at.gamma, q1), sphere, None)
    rounding = ROUNDING * (q0.A.norm + abs(at.gamma) * q1.A.norm)
    lowest = run.subproblem(solve, 1.0, 1.0, True, rtol=EIGENVALUE_RTOL, atol=rounding).lower_bound
    return structural_bound(run.problem, at, 1.0, lowest - rounding)


def multiplied_allowance(problem: Problem, at: Iterate) -> float:
    """What the rounding of q1 and of the rows can do to the Lagrangian."""
    total = float(abs(at.y) @ problem.sides.allowances(at.x))
    return total + (abs(at.gamma) * problem.q1.allowance(at.x) if abs(at.gamma) > 0 else 0.0)


def witness_from(run: Run, at: Iterate) -> tuple[Iterate, float] | None:
    """Multipliers that combine the constraints into one that no point meets, and its margin."""
    sides, noise = run.problem.sides, multiplied_allowance(run.problem, at)
    y = sides.admissible(at.y)
    bound = structural_bound(run.problem, at, 0.0)
    if not at.gamma:  # the bounds take up exactly what the rows leave
        y[: sides.n] = 0
        y[: sides.n] = -sides.adjoint(y)
    elif not bound > noise:
        bound = solved_bound(run, at, noise, noise, 0.0)
    return (at._replace(y=sides.admissible(y)), bound - noise) if bound > noise else None
