"""Solves a pair of `LowRank` functions in the span of their rows, and one direction more.

Across that span both are multiples of |x|^2, so one direction there is as good as any other.
"""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from gtrs._engines.least_squares.algebra import is_definite
from gtrs._model.assembly import plain_part
from gtrs._model.request import Prepared, Request, Subproblems
from gtrs._reductions.low_rank import LowRank
from gtrs._reductions.row_bases import GramBasis, HouseholderBasis
from gtrs._validation.numbers import Array
from gtrs_ext._core.control import Control
from gtrs_ext._core.kinds import Kind
from gtrs_ext._dense.run import AUTO_DENSE_SIZE
from gtrs_ext._gate.gate import EPS, present_minimum, present_values
from gtrs_ext._gate.posed import Posed
from gtrs_ext._matrix.forming import DENSE_WORK

# Work is counted in stored entries of a sparse product.
PRODUCTS = 100  # with the pair, that an iterative solve and its certificate are taken to need
ENGINE_WORK = 0.5  # the dense engine's work is this times the cube of its order
SET_UP_WORK = 2e6  # the fixed work of the reduction
VECTOR_WORK = 20  # the work of an iteration, for each variable
SPARSE_FILL = 4  # sparse rows are made dense if that takes at most this many times the memory
INNER_SHARE = 1 / 4  # the reduced problem gets this share of the tolerated gap
TIGHT = 8 * EPS  # a miss of the bound under this share of q1's terms is not worth mending


class RowSpace:
    """It keeps its bases and reduced problems."""

    def __init__(self, problem: Prepared) -> None:
        self.forms = problem.q0, problem.q1
        self.functions = [f for f in map(LowRank.of, self.forms) if f is not None]
        self._gram: GramBasis | None = None
        self._reduced: dict[tuple[type, bool], Prepared] = {}

    @cached_property
    def pays(self) -> bool:
        if len(self.functions) < 2:
            return False
        n, rows = self.forms[0].A.n, sum(b.shape[0] for f in self.functions for b in f.blocks())
        stored = sum(b.size for f in self.functions for b in f.blocks())
        work = DENSE_WORK * n * rows * rows / 2 + ENGINE_WORK * rows**3 + SET_UP_WORK
        is_affordable = 0 < 2 * rows <= n and rows * n <= SPARSE_FILL * stored + VECTOR_WORK * n
        return is_affordable and work <= PRODUCTS * (2 * stored + VECTOR_WORK * n)

    @cached_property
    def _blocks(self) -> list[Array]:
        blocks = [block for function in self.functions for block in function.blocks()]
        return [b if isinstance(b, np.ndarray) else b.toarray() for b in blocks]

    @cached_property
    def _householder(self) -> HouseholderBasis:
        with np.errstate(all="ignore"):
            return HouseholderBasis(self._blocks)

    @cached_property
    def _posed(self) -> list[Posed]:
        return [Posed(form) for form in self.forms]

    def _subproblem(self, basis: GramBasis | HouseholderBasis, request: Request) -> Request:
        lb, ub, control = request.lb, request.ub, request.control
        outer0, outer1 = (function.outer_curvature() for function in self.functions)
        # The last direction is of use only if it can lower q0, or bring q1 to a bound.
        has_outer = outer0 < 0 or (outer1 > 0 and lb > -math.inf) or (outer1 < 0 and ub < math.inf)
        has_outer = has_outer or not basis.rows.size
        if (key := (type(basis), has_outer)) not in self._reduced:
            rows = np.c_[basis.rows, np.zeros(len(basis.rows))] if has_outer else basis.rows
            blocks = (np.ascontiguousarray(rows[part]) for part in basis.slices)
            q0, q1 = (function.reduced(blocks, rows.shape[1]) for function in self.functions)
            self._reduced[key] = Prepared(q0, q1, is_reduced=True)
        control.poll()
        run = Control(
            INNER_SHARE * control.rtol,
            INNER_SHARE * control.atol,
            time_limit=control.time_left,
            workers=control.workers,
        )
        return Request(self._reduced[key], lb, ub, run, "dense")

    def solve_by_gram(self, request: Request) -> Subproblems:
        """With z = L^-1 Ux, the basis's skew is an error in the term |x|^2 alone."""
        if request.control.rtol:
            with np.errstate(all="ignore"):
                self._gram = self._gram or GramBasis(self._blocks, request.control.workers)
            if self._gram.skew < math.inf:
                yield (reduced := self._subproblem(self._gram, request))
                request.control.poll()
                with np.errstate(all="ignore"):
                    self._outward_by_gram(self._gram, reduced, request.control)

    def _outward_by_gram(self, basis: GramBasis, reduced: Request, control: Control) -> None:
        found, lb, ub = reduced.control.evidence, reduced.lb, reduced.ub
        z, gamma, rank = found.x, found.multiplier, len(basis.rows)
        if z is None or found.kind != Kind.MINIMUM or not math.isfinite(gamma):
            return
        x, products, square = basis.point(z, control.workers)
        images = (products[part] for part in basis.slices)
        at0, at1 = (function.along(x, square, images) for function in self.functions)

        f0, f1 = self.functions
        skew = max(basis.skew, 4 * abs(float(z @ z) / square - 1) if square else 0.0)
        error = skew * abs(f0.outer_curvature() + gamma * f1.outer_curvature())
        A = (reduced.problem.q0.A.toarray() + gamma * reduced.problem.q1.A.toarray())[:rank, :rank]
        if error and not is_definite(A - 2 * error * np.eye(rank)):
            return
        error *= 2 * square
        for weight, function in ((1.0, f0), (abs(gamma), f1)):
            centres = [(abs(g.factor), g.y) for g in function.distances if g.y is not None]
            error += skew * weight * sum(factor * float(y @ y) for factor, y in centres)

        # Stretching x puts it on the bound without another pass over the rows.
        level = ub if gamma > 0 else lb if gamma < 0 else min(max(at1.value, lb), ub)
        stretch = 0.0
        if abs(at1.value - level) > TIGHT * at1.terms:
            stretch = (level - at1.value) / (2 * at1.slope) if at1.slope else math.inf
            if not abs(at1.curvature) * stretch * stretch <= TIGHT * at1.terms:
                return
            x *= 1 + stretch
        fun = at0.value + stretch * (2 * at0.slope + stretch * at0.curvature)
        fun = max(fun, self.forms[0].least)
        gap = found.fun - found.lower_bound + abs(fun - found.fun) + error
        control.evidence.rest_on(found)
        present_values(control, x, fun, gamma, gap, 0.0 if gamma else at0.allowance)
        if found.other_x is not None:
            control.evidence.add_other(basis.point(found.other_x, control.workers)[0])

    def solve_orthogonally(self, request: Request) -> Subproblems:
        if self._householder.is_faithful:
            yield (reduced := self._subproblem(self._householder, request))
            request.control.poll()
            with np.errstate(all="ignore"):
                self._outward(self._householder, reduced, request.control)

    def _outward(self, basis: HouseholderBasis, reduced: Request, control: Control) -> None:
        found, lb, ub = reduced.control.evidence, reduced.lb, reduced.ub
        evidence, (q0, q1) = control.evidence, self._posed
        evidence.rest_on(found)
        if found.kind == Kind.EMPTY:
            witness = None if found.witness is None else basis.point(found.witness)
            evidence.show_empty(witness, found.multiplier, found.margin)
        elif found.x is not None:
            at1 = q1.at(basis.point(found.x))
            if not at1.is_within(lb, ub):  # the basis is orthonormal only to some roundings
                violation = max(at1.excess(ub), 0.0) + min(at1.excess(lb), 0.0)
                at1 = q1.at(at1.x - violation / (2 * at1.gradient @ at1.gradient) * at1.gradient)
            at0 = q0.at(at1.x)
            if found.kind in (Kind.MINIMUM, Kind.INFIMUM):
                gap = found.fun - found.lower_bound + abs(at0.value - found.fun)
                present_minimum(control, at0, at1, lb, ub, found.multiplier, gap)
                evidence.add_other(None if found.other_x is None else basis.point(found.other_x))
            elif found.kind == Kind.CURVE:
                ray = None if found.direction is None else basis.point(found.direction)
                evidence.replace(at0.x, at0.value, math.nan, ray)
        control.report_in_one_step(found.kind)


def _has_few_rows(problem: Prepared) -> bool:
    """A quick test that any such pair passes, whatever its vectors."""
    n = problem.q0.A.n
    for form in problem.q0, problem.q1:
        rest, maps = plain_part(form), [gram.M.source for gram in form.squares]
        if rest is not None and not rest.A.is_diagonal:
            return False
        if any(isinstance(M, np.ndarray) and 2 * len(M) > n for M in maps):
            return False
    return True


def applies(request: Request) -> bool:
    """Whether the pair has this form, and so few rows that it beats an iteration."""
    q0, q1 = request.problem.q0, request.problem.q1
    if q0.A.n <= AUTO_DENSE_SIZE or request.method == "subspace" or not (q0.squares or q1.squares):
        return False
    if q0.A.is_diagonal and q1.A.is_diagonal:
        return False
    return request.problem.share(_has_few_rows) and request.problem.keep(RowSpace).pays


def solve_by_gram(request: Request) -> Subproblems:
    return request.problem.keep(RowSpace).solve_by_gram(request)


def solve_orthogonally(request: Request) -> Subproblems:
    return request.problem.keep(RowSpace).solve_orthogonally(request)
