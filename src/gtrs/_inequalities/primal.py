"""The primal active-set method, on faces that keep each sum of squares as it was posed.

Every other step works with M'M, and so cannot tell nearly dependent columns apart. This one changes
a single constraint for each solve, so it comes last. It never leaves a convex feasible set.

C. L. Lawson and R. J. Hanson, "Solving least squares problems", 1974, chapter 23.
"""

from __future__ import annotations

import math

import numpy as np

from gtrs._inequalities.faces import is_usable
from gtrs._inequalities.problem import Iterate
from gtrs._inequalities.run import Run
from gtrs._validation.equalities import Equalities
from gtrs._validation.numbers import Array
from gtrs_ext._dense.run import HAND_OVER_SIZE
from gtrs_ext._gate.gate import ROUNDING

MOST_FACES = 200
MOST_WORK = 1e11  # the sum of the cubes of the faces' sizes, which takes some seconds


def _step(run: Run, face: Array, x: Array) -> Iterate | None:
    """From a point on a face to the minimiser there, with the multipliers of q1 and the rows."""
    q0, q1, lb, ub, sides = run.problem
    n, d, y = sides.n, np.zeros(len(x)), np.zeros(len(face))
    free, rows = (face[:n] == 0).nonzero()[0], face[n:].nonzero()[0]
    if not len(free):
        return Iterate(d, 0.0, y)
    misses, plane = (sides.ends(face) - sides.apply(x))[n + rows], None
    if len(rows):
        plane = Equalities(sides.C[rows][:, free], misses)
    run.poll()
    method = "dense" if run.options.method == "auto" else run.options.method
    solve = run.prepare(q0.about(x, free), q1.about(x, free), plane)
    found = run.subproblem(solve, lb, ub, False, rtol=0.0, method=method)
    if not is_usable(found):
        return None
    d[free], y[n + rows] = found.x, found.eq_multipliers if len(rows) else 0.0
    return Iterate(d, found.multiplier, y)


def descend_on_faces(run: Run, x: Array) -> tuple[Iterate, Array] | None:
    """From a feasible point to a stationary one, with what rounding has taken from that.

    It offers the points on its way, and gives None if it does not arrive.
    """
    q0, q1, _, _, sides = problem = run.problem
    n, is_equality, values = sides.n, sides.low == sides.high, sides.apply(x)
    slack = np.append(np.zeros(n), sides.allowances(x)[n:])
    face = np.where(sides.high - values <= slack, 1.0, -1.0 * (values - sides.low <= slack))
    is_settled, work = False, 0.0
    for _ in range(MOST_FACES):
        size = n - np.count_nonzero(face[:n])
        work += float(size) ** 3
        if size > HAND_OVER_SIZE or work > MOST_WORK or (step := _step(run, face, x)) is None:
            break
        d, gamma, y = step
        rates = sides.apply(d) * (face == 0)
        room = np.where(rates != 0, (sides.ends(rates) - sides.apply(x)) / rates, math.inf)
        if not is_settled:
            # A second step from the minimiser finds what the rounding of x has taken.
            first, is_settled = room.argmin(), room.min() >= 1
            face[first] = face[first] if is_settled else np.sign(rates[first])
            x = np.where(face[:n], sides.ends(face)[:n], x + min(max(room[first], 0), 1) * d)
            x = sides.clip(x)
            run.offer(problem.start(x, math.nan), False)
            run.count(x, q0.at(x)[0], gamma, 0.0, math.nan)
            continue
        (_, slope0, terms0), (_, slope1, terms1) = q0.near(x, d), q1.near(x, d)
        y[:n] = np.where(face[:n], -(slope0 + gamma * slope1 + sides.adjoint(y)), 0.0)
        terms = terms0 + abs(gamma) * terms1 + sides.adjoint_terms(y)
        # Each multiplier is weighed by the share of some variable's terms that it accounts for.
        shares = np.where(terms > 0, 1 / terms, 0.0)
        wrong = -face * y * ~is_equality * np.append(shares, abs(sides.C) @ shares)
        if not wrong.max() > ROUNDING:
            return Iterate(x, gamma, y * ~(wrong > 0)), d
        face[wrong.argmax()], is_settled = 0, False
    return None
