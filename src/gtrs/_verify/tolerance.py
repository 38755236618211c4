"""How close a claim must be to the enclosure. Nothing here bears on the enclosure itself."""

from __future__ import annotations

import math
from fractions import Fraction

import numpy as np

from gtrs._validation.numbers import Array
from gtrs._verify.exact import ZERO, Exact, nearest_float
from gtrs._verify.forming import EPS
from gtrs._verify.functions import Function, Rows
from gtrs._verify.problem import Problem

RELATIVE = Fraction(1, 10**8)  # ten times the default rtol of a solve
MOST_ROUNDING = Fraction(1, 10**6)  # rounding excuses no more than this share of a value
ROUNDING = 128 * EPS  # the promised 64 eps, and as much for the solver's own evaluation
ROW_ROUNDING = 512 * EPS


def allowance(q: Function, x: Array) -> Fraction:
    """The rounding allowance of q at x, as docs/promise.md defines it."""
    size = abs(x)
    total = ROUNDING * (2 * abs(q.b.floats()) @ size + abs(nearest_float(q.c)))
    for factor, term in q.terms:
        W, weight = abs(term.W.floats), abs(nearest_float(factor))
        if term.M is None:
            total += ROUNDING * weight * (size @ (W @ size))
            continue
        y, M = 0.0 if term.y is None else term.y.floats(), term.M.floats
        residual, terms = abs(M @ x - y), abs(M) @ size + abs(y)
        length, error = (np.sqrt(v @ (W @ v)) for v in (residual, ROUNDING * terms))
        total += weight * error * (length + error)
    return Fraction(total) if math.isfinite(total) else ZERO


def relative_scale(value: Fraction, at_origin: Fraction) -> Fraction:
    """What rtol is relative to, but never so little that a float could not hold the value."""
    return min(abs(value), abs(value - at_origin)) + 4 * Fraction(EPS) * abs(value) / RELATIVE


def zero_level(problem: Problem, rounding: Fraction) -> Fraction:
    """Values of q0 under this are zero to rounding, so that no relative tolerance applies.

    The allowance grows with x, so it is limited by what is known at the origin.
    """
    origin = Exact.zeros(problem.q0.n)
    if at_origin := problem.q0.at(origin)[0]:
        return min(rounding, RELATIVE * abs(at_origin))
    is_feasible = not (
        problem.excess(problem.q1.at(origin)[0])
        or problem.equalities.b.any()
        or (problem.inequalities.b.integers < 0).any()
    )
    return ZERO if is_feasible else rounding


def missed_rows(rows: Rows, x: Array, is_equality: bool) -> bool:
    misses = rows.at(Exact.of(x)).floats()
    size = abs(rows.A.floats) @ np.full(len(x), abs(x).max()) + abs(rows.b.floats())
    return not ((abs(misses) if is_equality else misses) <= ROW_ROUNDING * size).all()
