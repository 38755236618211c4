"""Ways to restate a problem so that some multiplier makes its Lagrangian definite."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator
from fractions import Fraction

import numpy as np
import scipy.sparse as sp

from gtrs._validation.numbers import Array
from gtrs._verify.dependence import dependence
from gtrs._verify.exact import ONE, ZERO, Exact, Unproved
from gtrs._verify.functions import Function, Rows, Term
from gtrs._verify.lower import Relaxation
from gtrs._verify.matrices import Matrix
from gtrs._verify.problem import Problem


def with_flat_constraint_as_rows(problem: Problem) -> Problem:
    """The same problem, with q1 among the equalities if its feasible set is plainly a plane."""
    q1, rows = problem.q1, problem.equalities
    if (
        not q1.terms
        and q1.b.any()
        and isinstance(problem.ub, Fraction)
        and problem.lb == problem.ub
    ):
        rows = rows.joined(_linear_row(q1, problem.ub))
    elif q1.terms and any(
        q1.is_sum_of_squares(sign) and problem.bound(Fraction(sign)) == q1.c for sign in (1, -1)
    ):
        for _, term in q1.terms:
            M = term.M or Matrix.diagonal(np.ones(q1.n))
            residuals = Rows(M, Exact.zeros(M.shape[0]) if term.y is None else term.y)
            rows = rows.joined(residuals.chosen(np.flatnonzero(term.W.floats.diagonal())))
    else:
        return problem
    return problem.without_q1()._replace(equalities=rows)


def _linear_row(q: Function, level: Fraction) -> Rows:
    """(q - level) / 2, for a linear q whose b is the caller's, and so consists of floats."""
    b = np.array([[float(entry * q.b.unit) for entry in q.b.integers]])
    return Rows(Matrix(b), Exact.of(np.ones(1)) * ((level - q.c) / 2))


def restatements(plain: Relaxation) -> Iterator[Relaxation]:
    """Others to try where the plain one leaves a gap."""
    problem, gamma, _ = plain
    lb, ub, q1 = problem.lb, problem.ub, problem.q1
    if not q1.terms and q1.b.any() and isinstance(lb, Fraction) and isinstance(ub, Fraction):
        # A slab has a duality gap, and the bound on the squared distance from its middle has none.
        row = _linear_row(q1, (lb + ub) / 2)
        square = Function(((ONE, Term(row.A, row.b, Matrix(np.ones((1, 1))))),), q1.b * ZERO)
        slab = problem._replace(q1=square, lb=-math.inf, ub=((ub - lb) / 4) ** 2)
        yield plain._replace(problem=slab, gamma=4 * abs(gamma) / (ub - lb) if lb < ub else ZERO)
    for each in (problem, problem.without_q1()) if q1.terms and not gamma else (problem,):
        with contextlib.suppress(Unproved):
            if len(idle := _idle_variables(each)):
                pins = Rows(Matrix(sp.eye_array(q1.n, format="csr")[idle]), Exact.zeros(len(idle)))
                pinned = each._replace(equalities=each.equalities.joined(pins))
                yield Relaxation(pinned, gamma, np.r_[plain.nu, np.zeros(len(idle))])
                return


def _idle_variables(problem: Problem) -> Array:
    """One for each direction along which nothing at all changes. Fixing them loses nothing."""
    blocks, functions = [problem.equalities.A.floats], (problem.q0, problem.q1)
    for _, term in (*problem.q0.terms, *problem.q1.terms):
        if all(A.is_diagonal and A.count == term.n for A in (term.M or term.W, term.W)):
            return np.zeros(0, int)  # this term sees every direction
        seen = np.flatnonzero(term.W.row_counts + term.W.T.row_counts)
        blocks.append((term.M or term.W).floats[seen])
    columns = Matrix(sp.vstack([sp.csr_array(block) for block in blocks], format="csr").T)
    unseen, filled = columns.row_counts == 0, np.flatnonzero(columns.row_counts)
    for q in functions:
        unseen &= q.b.integers == 0
    idle = np.flatnonzero(unseen).tolist()
    if len(filled):
        for places, direction in dependence(Matrix(columns.floats[filled])).combinations:
            if not any(q.b[filled[places]].dot(direction) for q in functions):
                idle.append(filled[places[-1]])
    return np.array(idle, int)
