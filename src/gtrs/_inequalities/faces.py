"""The primal-dual active-set method: solve on a face, and let the answer name the next face.

It often ends in a few solves, but it can cycle, or meet a face that is empty or has no minimum.
A face is an array with 1 for each constraint at its upper end, -1 at its lower, and else 0.
"""

from __future__ import annotations

import math

import numpy as np

from gtrs._inequalities.problem import Iterate
from gtrs._inequalities.run import Run
from gtrs._model.result import Result
from gtrs._validation.equalities import Equalities
from gtrs._validation.numbers import Array, is_sparse
from gtrs_ext._dense.faces import next_face, solve_face
from gtrs_ext._dense.run import AUTO_DENSE_SIZE
from gtrs_ext._matrix.matrix import Explicit

MOST_FACES = 40
PATIENCE = 3  # the faces in a row that may fail to change fewer constraints than any before
MOST_ROWS = 128  # beyond this many active rows, a face costs more than many Newton steps
DENSE_ROWS = 16  # up to this many are factorised fastest as an array
FEW_CHANGES = 4  # after so few, the next face may well be the last
SHORTER = 0.9  # a gradient step is retried at this share of the longest that the curvature allows
FACE_RTOL = 1e-12  # tight, since multipliers have only half of the digits of the value


def is_compiled(run: Run, size: int) -> bool:
    """Whether a face of the box with so many free variables goes straight to the dense engine."""
    has_entries = isinstance(run.problem.q0.A, Explicit) and isinstance(run.problem.q1.A, Explicit)
    return has_entries and size <= AUTO_DENSE_SIZE and run.options.method in ("auto", "dense")


def solve_on(run: Run, face: Array, x: Array, rtol: float = FACE_RTOL) -> Iterate | None:
    """The global minimiser on a face with its multipliers, or None. `x` is a guess."""
    q0, q1, lb, ub, sides = run.problem
    n, ends = sides.n, sides.ends(face)
    free, rows = (face[:n] == 0).nonzero()[0], face[n:].nonzero()[0]
    if len(rows) > MOST_ROWS or len(rows) >= len(free):
        return None
    origin, plane, y = ends[:n], None, np.zeros(len(face))
    if not len(rows) and is_compiled(run, len(free)):
        run.method, run.route[1:] = "dense", ["dense"]
        gamma = solve_face(q0.form, q1.form, lb, ub, free, origin, rtol, run.control)
        return None if gamma is None else Iterate(origin, gamma, y)
    if len(rows):
        C = sides.C[rows]
        if is_sparse(C) and len(rows) <= DENSE_ROWS:
            C = C.toarray()
        plane = Equalities(C[:, free], ends[n:][rows] - C @ origin)
    solve = run.prepare(q0.on_face(free, origin), q1.on_face(free, origin), plane)
    guess = x[free] if len(free) > AUTO_DENSE_SIZE else None  # the dense engine takes none
    options = {"x0": guess, "rtol": rtol, "sufficient_residual": run.sufficient}
    found = run.subproblem(solve, lb, ub, False, **options)
    if not is_usable(found):
        return None
    origin[free] = found.x
    if plane is not None:
        y[n + rows] = found.eq_multipliers
    return Iterate(origin, found.multiplier, y)


def is_usable(found: Result) -> bool:
    """Whether a subproblem gave a minimiser with multipliers, be it proved or not."""
    return found.x is not None and math.isfinite(found.multiplier)


def slide(run: Run, at: Iterate, steps: int) -> Array | None:
    """Accelerated projected gradient steps on the Lagrangian, in the box. None if it is not convex.

    A face frees only those bounds that touch its free variables, so where each variable has few
    neighbours the active set moves by one layer for a whole solve. Here it does so for a product.

    J. J. More and G. Toraldo, "On the solution of large quadratic programming problems with bound
    constraints", SIAM J. Optim. 1, 1991.
    """
    q0, q1, _, _, sides = run.problem
    x, gamma = sides.clip(at.x), at.gamma
    metric = q0.diagonal + abs(gamma) * q1.diagonal
    if not metric.min() > 0:
        return None
    slope = (q0.at(x)[1] + gamma * q1.at(x)[1]) / 2
    ahead, slope_ahead, rates, count = x, slope, 1 / metric, 0
    for _ in range(steps):
        run.count_product()
        point = sides.clip(ahead - rates * slope_ahead)
        move, step = point - x, point - ahead
        image = q0.A.times(move) + gamma * q1.A.times(move)
        slope_there, scaled = slope + image, step / rates
        curvature, assumed = float(step @ (slope_there - slope_ahead)), float(step @ scaled)
        if not curvature > 0:
            return None if curvature < 0 else x
        if curvature > assumed:
            rates *= SHORTER * assumed / curvature
            continue
        count = 0 if scaled @ move < 0 else count + 1  # the momentum is dropped if it goes uphill
        momentum = count / (count + 3)
        x, slope = point, slope_there
        ahead, slope_ahead = x + momentum * move, slope + momentum * image
    return x


def pivot(run: Run, face: Array, at: Iterate) -> tuple[Iterate, bool]:
    """Pivot from a face's minimiser. Returns the best one reached, and whether its face is last."""
    q0, q1, _, _, sides = run.problem
    best, fewest, waited, rtol, products = at, math.inf, 0, FACE_RTOL, run.nmatvec
    for _ in range(MOST_FACES):
        x, gamma, y = at
        fun, slope = q0.at(x)
        if gamma:
            slope = slope + gamma * q1.at(x)[1]
        if sides.m:
            slope = slope + sides.adjoint(y)
        face, changes, violation, residual = next_face(sides, face, x, y, slope)
        run.count(x, fun, gamma, violation, residual)
        waited += 1
        if changes < fewest:
            best, fewest, waited = at, changes, 0
        is_accurate = rtol == FACE_RTOL or run.method == "dense"
        if (is_accurate and not changes) or waited > PATIENCE:
            break
        # A face that is far from the last needs few digits.
        rtol = (changes / sides.n) ** 2 if changes > FEW_CHANGES else 0.0
        rtol, fewest = max(rtol, FACE_RTOL), fewest or math.inf
        # Sliding gets as many products as the last face took.
        slides = changes > FEW_CHANGES and products and not sides.m
        if slides and (slid := slide(run, at, products)) is not None:
            x, face = slid, np.where(slid == sides.high, 1.0, -1.0 * (slid == sides.low))
        run.poll()
        before = run.nmatvec
        if (found := solve_on(run, face, x, rtol)) is None:
            break
        at, products = found, run.nmatvec - before
    return best, not fewest
