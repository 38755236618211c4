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
from gtrs_ext._dense.run import AUTO_DENSE_SIZE

MOST_FACES = 40
PATIENCE = 3  # the faces in a row that may fail to change fewer constraints than any before
MOST_ROWS = 128  # beyond this many active rows, a face costs more than many Newton steps
DENSE_ROWS = 16  # up to this many are factorised fastest as an array
FEW_CHANGES = 4  # after so few, the next face may well be the last
FACE_RTOL = 1e-12  # tight, since multipliers have only half of the digits of the value


def solve_on(run: Run, face: Array, x: Array, rtol: float = FACE_RTOL) -> Iterate | None:
    """The global minimiser on a face with its multipliers, or None. `x` is a guess."""
    q0, q1, lb, ub, sides = run.problem
    n, ends = sides.n, sides.ends(face)
    free, rows = (face[:n] == 0).nonzero()[0], face[n:].nonzero()[0]
    if len(rows) > MOST_ROWS or len(rows) >= len(free):
        return None
    origin, plane = ends[:n], None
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
    y = np.zeros(len(face))
    if plane is not None:
        y[n + rows] = found.eq_multipliers
    return Iterate(origin, found.multiplier, y)


def is_usable(found: Result) -> bool:
    """Whether a subproblem gave a minimiser with multipliers, be it proved or not."""
    return found.x is not None and math.isfinite(found.multiplier)


def pivot(run: Run, face: Array, at: Iterate) -> tuple[Iterate, bool]:
    """From the minimiser on a face: the best one that follows, and whether its face is the last."""
    q0, q1, _, _, sides = run.problem
    n, is_equality = sides.n, sides.low == sides.high
    best, fewest, waited, rtol = at, math.inf, 0, FACE_RTOL
    for _ in range(MOST_FACES):
        x, gamma, y = at
        fun, slope = q0.at(x)
        if gamma:
            slope = slope + gamma * q1.at(x)[1]
        if sides.m:
            slope = slope + sides.adjoint(y)
        y[:n] = np.where(face[:n], -slope, 0.0)
        slope = slope + y[:n]
        values = sides.apply(x)
        excess = np.maximum(values - sides.high, sides.low - values)
        run.count(x, fun, gamma, max(excess.max(), 0.0), math.sqrt(slope @ slope) / 2)

        # A constraint leaves if its multiplier has the wrong sign, and enters if it is violated.
        leaves = (face * y < 0) & ~is_equality
        if sides.m:
            excess[n:] -= sides.allowances(x)[n:]
        enters = (excess > 0) & (face == 0)
        changes = int(np.count_nonzero(leaves | enters))
        waited += 1
        if changes < fewest:
            best, fewest, waited = at._replace(y=y * ~leaves), changes, 0
        is_accurate = rtol == FACE_RTOL or run.method == "dense"
        if (is_accurate and not changes) or waited > PATIENCE:
            break
        # A face that is far from the last needs few digits.
        rtol = (changes / n) ** 2 if changes > FEW_CHANGES else 0.0
        rtol, fewest = max(rtol, FACE_RTOL), fewest or math.inf
        face = np.where(enters, np.where(values > sides.high, 1, -1), face * ~leaves)
        run.poll()
        if (found := solve_on(run, face, x, rtol)) is None:
            break
        at = found
    return best, not fewest
