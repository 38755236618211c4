"""A sparse problem as the blocks of its augmented matrix, and how that may be factorised."""

from __future__ import annotations

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee

from gtrs._engines.augmented.band import band_order
from gtrs._model.assembly import plain_part
from gtrs._model.request import Prepared
from gtrs._validation.memory import memory_limit
from gtrs._validation.numbers import Array
from gtrs_ext._factor.fill import column_counts
from gtrs_ext._factor.sparse import ENTRY_BYTES, minimum_degree
from gtrs_ext._gate.posed import Posed
from gtrs_ext._matrix.form import Form
from gtrs_ext._matrix.maps import ExplicitMap
from gtrs_ext._matrix.matrix import Explicit

SMALLEST = 300  # variables. The dense engines decide a smaller problem as fast
SPARSE_SHARE = 1 / 8  # matrices with more than this share of n^2 entries count as dense
LONG = 4.0  # a row longer than this times the root of the order is ordered last
# Pivoting adds only a small multiple to the fill if all but a few rows and columns are this short.
SHORT, FEW = 24, 8
# A plane mesh has a band of about the root of its order, and a factor that grows as n log n.
MESH_WIDTH = 12.0
SMALL_ORDER = 8000  # up to here an ordering takes little time, whatever the pattern
MOST_ROWS = 1000  # the limit on rows ordered last, whose block of the factor is dense
LARGEST_WORK = 2.0**35  # the limit on the sum of squared column counts of an unpivoted factor
BYTES_PER_ENTRY = 400  # per entry of an unpivoted factor; it pays for a pivoted one too


class Function(NamedTuple):
    """A function whose matrix is A + S' diag(signs) S."""

    posed: Posed
    A: Any
    S: Any
    signs: Array
    sign: int  # 1 or -1 if A is known to be semidefinite with that sign, and else 0


def _entries(form: Form) -> float:
    """The form's stored entries, or inf if it has an operator or a weight that is not diagonal."""
    rest = plain_part(form)
    if rest is not None and not isinstance(rest.A, Explicit):
        return np.inf
    if not all(
        isinstance(gram.M, ExplicitMap) and (gram.W is None or gram.W.is_diagonal)
        for gram in form.squares
    ):
        return np.inf
    return (0.0 if rest is None else rest.A.work) + sum(gram.M.work for gram in form.squares)


def has_sparse_terms(problem: Prepared) -> bool:
    n = problem.q0.A.n
    return n >= SMALLEST and _entries(problem.q0) + _entries(problem.q1) <= SPARSE_SHARE * n * n


def _function(form: Form) -> Function:
    """Squares of a single variable join A, which loses nothing."""
    n, rest = form.A.n, plain_part(form)
    blocks, weights = [sp.csr_array((0, n))], [np.zeros(0)]
    for gram in form.squares:
        blocks.append(sp.csr_array(gram.M.source))
        entries = None if gram.W is None else gram.W.diagonal_entries()
        weights.append(gram.factor * (np.ones(gram.M.rows) if entries is None else entries))
    M, w = sp.csr_array(sp.vstack(blocks, format="csr")), np.concatenate(weights)
    counts = np.diff(M.indptr) * (w != 0)
    single, longer = np.flatnonzero(counts == 1), np.flatnonzero(counts > 1)
    diagonal: Any = w[single] @ M[single].power(2)
    A, ends = sp.csr_array(sp.diags_array(diagonal)), [diagonal.min(), diagonal.max()]
    if rest is not None:
        assert isinstance(rest.A, Explicit)
        A, ends = A + sp.csr_array(rest.A.to_scipy()), [*ends, rest.A.lowest, rest.A.highest]
    S = sp.csr_array(sp.diags_array(np.sqrt(abs(w[longer]))) @ M[longer])
    sign = 1 if min(ends) >= 0 else -1 if max(ends) <= 0 else 0
    return Function(Posed(form), A, S, np.sign(w[longer]), sign)


def long_rows(M: Any) -> Array:
    """For a CSR array: the rows that would fill a factor if they were eliminated early."""
    return np.asarray(np.diff(M.indptr) > LONG * M.shape[1] ** 0.5)


def _width(pattern: Any) -> int:
    """The pattern's bandwidth, in the order of a breadth-first search."""
    place = np.argsort(reverse_cuthill_mckee(pattern, symmetric_mode=True))
    first, second = pattern.nonzero()
    return int(abs(place[first] - place[second]).max(initial=0))


class Terms:
    """The terms of a problem that `has_sparse_terms`."""

    def __init__(self, problem: Prepared) -> None:
        self.n, rows = problem.q0.A.n, problem.rows
        self.functions = _function(problem.q0), _function(problem.q1)
        self.E = sp.csr_array((0, self.n) if rows is None else rows.A)
        self.e = np.zeros(0) if rows is None else rows.b

    @cached_property
    def _squares(self) -> Any:
        return sp.csr_array(sp.vstack([q.S for q in self.functions], format="csr"))

    @cached_property
    def band_order(self) -> Any:
        """The order for `Triangle`, if the problem is convex squares and diagonals without rows."""
        is_diagonal = all(q.A.nnz == np.count_nonzero(q.A.diagonal()) for q in self.functions)
        if len(self.e) or not (is_diagonal and self._squares.nnz and self.is_convex((1.0, 1.0))):
            return None
        return band_order(self._squares)

    @cached_property
    def _formed(self) -> Any:
        """The pattern of the matrices, with the squares of short rows formed."""
        S = abs(self._squares[np.flatnonzero(~long_rows(self._squares))])
        return sp.csr_array(sum((abs(q.A) for q in self.functions), S.T @ S))

    @cached_property
    def order(self) -> Any:
        """The formed matrix's elimination order. Variables with long columns come last."""
        is_long = long_rows(self._formed)
        short = np.flatnonzero(~is_long)
        order = short[minimum_degree(self._formed[short][:, short])] if len(short) else short
        return np.r_[order, np.flatnonzero(is_long)]

    @cached_property
    def may_pivot(self) -> bool:
        rows = sp.vstack([self._squares, self.E], format="csc")
        lengths = np.diff(rows.indptr) + sum(np.diff(q.A.indptr) for q in self.functions)
        return bool((np.r_[lengths, np.bincount(rows.indices)] > SHORT).sum() <= FEW)

    @cached_property
    def is_affordable(self) -> bool:
        try:
            return self._has_small_factor()
        except MemoryError:
            return False

    def _has_small_factor(self) -> bool:
        """Cheap tests come first, since ordering a large random pattern takes long."""
        if self.band_order is not None:
            return True
        if (np.diff(self._squares.indptr) ** 2.0 @ ~long_rows(self._squares)) * 16 > memory_limit():
            return False
        last = long_rows(self._squares).sum() + (0 if self.may_pivot else len(self.e))
        if last > MOST_ROWS:
            return False
        pattern = self._formed
        if self.may_pivot:  # the rows tie variables together as the squares do
            E = abs(self.E[np.flatnonzero(~long_rows(self.E))])
            pattern = sp.csr_array(pattern + E.T @ E)
        short = np.flatnonzero(~long_rows(pattern))
        pattern, last = sp.csr_array(pattern[short][:, short]), last + self.n - len(short)
        if len(short) > SMALL_ORDER and _width(pattern) > MESH_WIDTH * self.n**0.5:
            return False
        counts: Any = np.zeros(0)
        if len(short):
            counts = column_counts(pattern.indices, pattern.indptr, minimum_degree(pattern)) + 0.0
        size = BYTES_PER_ENTRY * (counts.sum() + last**2) + ENTRY_BYTES * self._formed.nnz
        return bool(size <= memory_limit() and counts @ counts + last**3 <= LARGEST_WORK)

    def is_convex(self, weights: tuple[float, float]) -> bool:
        """Whether the signs of its terms show the combination to be semidefinite."""
        return all(
            (weight * q.sign > 0 or not q.A.count_nonzero()) and (weight * q.signs > 0).all()
            for weight, q in zip(weights, self.functions, strict=True)
            if weight
        )
