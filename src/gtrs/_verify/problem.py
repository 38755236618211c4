"""Reads the caller's problem exactly, on real variables."""

from __future__ import annotations

import math
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from gtrs._model.definition import Definition
from gtrs._model.quadratic import Quadratic
from gtrs._model.terms import Entries, Identity, Squares
from gtrs._validation.equalities import Equalities
from gtrs._validation.matrices import embedded
from gtrs._validation.vectors import interleaved
from gtrs._verify.exact import ZERO, Exact, Extended
from gtrs._verify.functions import Function, Rows, Term
from gtrs._verify.matrices import Matrix


class Problem(NamedTuple):
    """min q0 subject to lb <= q1 <= ub, equalities = 0 and inequalities <= 0."""

    q0: Function
    q1: Function
    lb: Extended
    ub: Extended
    equalities: Rows
    inequalities: Rows

    def bound(self, gamma: Fraction) -> Extended:
        """The one that a multiplier of this sign belongs to."""
        return self.ub if gamma > 0 else self.lb if gamma < 0 else ZERO

    def excess(self, level: Fraction) -> Fraction:
        """How far a value of q1 is above its bounds; negative if it is below them."""
        return level - Fraction(min(max(level, self.lb), self.ub))

    def without_q1(self) -> Problem:
        return self._replace(q1=Function.zero(self.q0.n), lb=-math.inf, ub=math.inf)


def variables_of(q0: Quadratic, q1: Quadratic, equalities: Equalities | None) -> tuple[int, bool]:
    """The number of variables, and whether they are complex."""
    for name, q in (("q0", q0), ("q1", q1)):
        if not isinstance(q, Quadratic):
            raise TypeError(f"{name} must be a gtrs.Quadratic(A, b, c), not a {type(q).__name__}")
    n = q0.n or q1.n
    if n is None:
        raise ValueError("neither q0 nor q1 has an A or b to fix the number of variables")
    if (q1.n or n) != n:
        raise ValueError(f"q0 and q1 differ in size: they have {q0.n} and {q1.n} variables")
    is_complex = q0._definition.is_complex or q1._definition.is_complex
    return n, is_complex or (equalities is not None and equalities.is_complex)


def has_operator(q: Quadratic) -> bool:
    return not all(
        isinstance(term, Identity | Entries)
        or (
            isinstance(term, Squares)
            and not any(isinstance(A, LinearOperator) for A in (term.M, term.weight))
        )
        for term in q._definition.terms
    )


def exact_bound(bound: float) -> Extended:
    return Fraction(bound) if math.isfinite(bound) else bound


def rows_of(A: Any, b: Any) -> Rows:
    return Rows(Matrix(A), Exact.of(b))


def function_of(definition: Definition, n: int, is_complex: bool) -> Function:
    """The exact function, in a problem with n variables of this kind. It takes no operator."""
    size, terms = n * (1 + is_complex), []
    for term in definition.terms:
        if isinstance(term, Identity):
            terms.append((Fraction(term.weight), Term(None, None, Matrix.diagonal(np.ones(size)))))
        elif isinstance(term, Entries):
            A = term.matrix.to_scipy()  # which is on real variables already if the term is complex
            A = embedded(A) if is_complex and not term.is_complex else A
            terms.append((Fraction(1), Term(None, None, Matrix(A))))
        else:
            assert isinstance(term, Squares)
            terms += _squares(term, is_complex)
    b = np.zeros(size) if definition.b is None else interleaved(definition.b, is_complex)
    used = [(f, t) for f, t in terms if f and t.W.count]
    return Function(tuple(used), Exact.of(b), Fraction(definition.c))


def _squares(term: Squares, is_complex: bool) -> list[tuple[Fraction, Term]]:
    factor, M = Fraction(term.matrix.factor), Matrix(embedded(term.M) if is_complex else term.M)
    y = None if term.y is None else Exact.of(interleaved(term.y, is_complex))
    weight = np.ones(term.M.shape[0]) if term.weight is None else term.weight
    if len(weight.shape) == 1:
        return [(factor, Term(M, y, Matrix.diagonal(np.repeat(weight, 1 + is_complex))))]
    W = Matrix(embedded(weight) if is_complex else weight)
    if not sp.csr_array(W.floats != W.floats.T).nnz:
        return [(factor, Term(M, y, W))]
    return [(factor / 2, Term(M, y, half)) for half in (W, W.T)]  # (W + W') / 2 would round
