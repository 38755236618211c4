"""For a curvature of q0 that is too faint for a chart to resolve, and yet shows in its value.

A chart takes an eigenvalue for rounding up to a level that grows with the order, while the
allowance does not. So the directions that seemed flat get their own problem, for the multiplier.
"""

from __future__ import annotations

import math

from gtrs._engines.least_squares.algebra import is_definite
from gtrs._engines.least_squares.function import Stacked
from gtrs._engines.least_squares.outcome import Outcome, minimum
from gtrs._engines.least_squares.unconstrained import Descent, Minimum, minimise
from gtrs._engines.least_squares.whitening import CURVATURE_LEVEL, Subspace
from gtrs_ext._core.control import Control
from gtrs_ext._core.kinds import Kind
from gtrs_ext._dense.seminormal import solve_aside
from gtrs_ext._matrix.form import Form
from gtrs_ext._matrix.intake import from_dense


def solve(
    q0: Stacked,
    q1: Stacked,
    lb: float,
    ub: float,
    space: Subspace,
    least: Minimum,
    control: Control,
) -> Outcome | None:
    """`least` is q0's minimum on the space. None unless all its flat directions curve upwards."""
    flat = least.flat
    if q0.is_coarse or q1.is_coarse or not isinstance(flat, Subspace):
        return None
    H0, terms = q0.curvature(flat.basis)
    if not is_definite(H0 - CURVATURE_LEVEL * terms):
        return None
    A0, A1 = from_dense(H0), from_dense(q1.curvature(flat.basis)[0])
    if A0 is None or A1 is None:
        return None
    at0, at1 = q0.at(least.x), q1.at(least.x)
    forms = Form(A0, flat.slopes(at0), 0.0), Form(A1, flat.slopes(at1), 0.0)
    found = solve_aside(*forms, -at1.excess(lb), -at1.excess(ub), control, 0, 0).evidence
    gamma = found.multiplier
    if found.kind != Kind.MINIMUM or found.x is None or not 0 < abs(gamma) < math.inf:
        return None

    # The bound is the Lagrangian's minimum on the whole space, if that is convex to a few eps.
    (H0, terms0), (H1, terms1) = q0.curvature(space.basis), q1.curvature(space.basis)
    if not is_definite(H0 + gamma * H1 + CURVATURE_LEVEL * (terms0 + abs(gamma) * terms1)):
        return None
    at0 = q0.at(least.x + flat.step(found.x))
    lowest = minimise([(1.0, q0), (gamma, q1)], at0.x, space)
    if isinstance(lowest, Descent):
        return None
    gap = at0.above(q0.at(lowest.x)) + lowest.loss
    gap -= gamma * q1.at(lowest.x).excess(ub if gamma > 0 else lb)
    outcome = minimum(at0.x, gamma, gap)._replace(rests_on_rank=True)
    return outcome if abs(gap) <= at0.allowance else None
