"""The primal active-set method, on faces that keep each sum of squares as it was posed.

Every other step works with M'M, and so cannot tell nearly dependent columns apart. This one changes
a single constraint for each solve, so it comes last. It never leaves a convex feasible set.

C. L. Lawson and R. J. Hanson, "Solving least squares problems", 1974, chapter 23.
"""

from __future__ import annotations

import math

import numpy as np

from gtrs._engines.least_squares.algebra import column_lengths, nonzero
from gtrs._inequalities.faces import is_usable
from gtrs._inequalities.problem import Iterate
from gtrs._inequalities.run import Run
from gtrs._validation.equalities import Equalities
from gtrs._validation.numbers import Array, is_sparse
from gtrs_ext._gate.gate import ROUNDING

MOST_FACES = 200
FITS = 2  # of the multipliers of rows. The second knows their terms, and corrects the first
MOST_WORK = 2e10  # the sum of the cubes of the faces' sizes, which takes some seconds


def _step(run: Run, face: Array, x: Array) -> tuple[Array, float] | None:
    """From a point on a face to the minimiser there, with the multiplier of q1."""
    q0, q1, lb, ub, sides = run.problem
    n, d, plane = sides.n, np.zeros(len(x)), None
    free, rows = (face[:n] == 0).nonzero()[0], face[n:].nonzero()[0]
    if not len(free):
        return d, 0.0
    if len(rows):
        plane = Equalities(sides.C[rows][:, free], (sides.ends(face) - sides.apply(x))[n + rows])
    run.poll()
    method = "dense" if run.options.method == "auto" else run.options.method
    solve = run.prepare(q0.about(x, free), q1.about(x, free), plane)
    found = run.subproblem(solve, lb, ub, False, rtol=0.0, method=method)
    if not is_usable(found):
        return None
    d[free] = found.x
    return d, found.multiplier


def _multipliers(run: Run, face: Array, x: Array, d: Array, gamma: float) -> tuple[Array, Array]:
    """Those of the face at x + d; and for each, its largest share in the terms of a gradient.

    Those of the rows are fitted in units of these terms, so that short columns are not drowned.
    """
    q0, q1, _, _, sides = run.problem
    (_, slope0, terms0), (_, slope1, terms1) = q0.near(x, d), q1.near(x, d)
    n, slope, terms = sides.n, slope0 + gamma * slope1, terms0 + abs(gamma) * terms1
    y, free, rows = np.zeros(len(face)), face[:n] == 0, n + face[n:].nonzero()[0]
    C = sides.C[rows - n]
    C = C.toarray() if is_sparse(C) else C
    for _ in range(FITS if len(rows) else 0):
        sizes = terms + sides.adjoint_terms(y)
        weights = 1 / np.where(sizes > 0, sizes, sizes[sizes > 0].min(initial=1.0))[free]
        A, right = C[:, free].T * weights[:, None], (slope + sides.adjoint(y))[free] * weights
        if not (np.isfinite(A).all() and np.isfinite(right).all()):
            break
        lengths = nonzero(column_lengths(A))
        y[rows] -= np.linalg.lstsq(A / lengths, right, rcond=None)[0] / lengths
    y[:n] = np.where(free, 0.0, -(slope + sides.adjoint(y)))
    terms = terms + sides.adjoint_terms(y)
    shares = np.zeros(len(face))
    shares[:n] = np.where(terms > 0, 1 / terms, 0.0)
    shares[rows] = (abs(C) * shares[:n]).max(axis=1)
    return y, abs(y) * shares


def descend_on_faces(run: Run, x: Array) -> tuple[Iterate, Array] | None:
    """From a feasible point to a stationary one, with what rounding has taken from that.

    It offers the points on its way, and gives None if it does not arrive.
    """
    q0, _, _, _, sides = problem = run.problem
    n, is_equality, values = sides.n, sides.low == sides.high, sides.apply(x)
    slack = np.append(np.zeros(n), sides.allowances(x)[n:])
    face = np.where(sides.high - values <= slack, 1.0, -1.0 * (values - sides.low <= slack))
    is_settled, work, least, stays = False, 0.0, math.inf, is_equality.copy()
    for _ in range(MOST_FACES):
        work += float(n - np.count_nonzero(face[:n]) + np.count_nonzero(face[n:])) ** 3
        if work > MOST_WORK or (step := _step(run, face, x)) is None:
            break
        d, gamma = step
        if not is_settled:  # once it is, a second step finds what the rounding of x has taken
            rates = sides.apply(d) * (face == 0)
            room = np.where(rates != 0, (sides.ends(rates) - sides.apply(x)) / rates, math.inf)
            first, is_settled = room.argmin(), room.min() >= 1
            face[first] = face[first] if is_settled else np.sign(rates[first])
            x = np.where(face[:n], sides.ends(face)[:n], x + min(max(room[first], 0), 1) * d)
            x = sides.clip(x)
            run.offer(problem.start(x, math.nan), False)
            run.count(x, q0.at(x)[0], gamma, 0.0, math.nan)
            continue
        # A constraint leaves only once for each descent, or rounding could make the faces cycle.
        if q0.at(x)[0] < least:
            least, stays = q0.at(x)[0], is_equality.copy()
        y, shares = _multipliers(run, face, x, d, gamma)
        is_wrong = (face * y < 0) & ~is_equality
        shares *= is_wrong & ~stays
        if not shares.max() > ROUNDING:
            return Iterate(x, gamma, y * ~is_wrong), d
        face[shares.argmax()], stays[shares.argmax()], is_settled = 0, True, False
    return None
