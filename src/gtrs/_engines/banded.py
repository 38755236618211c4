"""Convex sums of squares of any size whose rows form a band, by an orthogonal factorisation.

A(gamma) is S'S for the stack S = [S0; sqrt(gamma) S1]. Cholesky's factor of it is lost once S has
a condition number of about 1e8. The triangle of a QR factorisation of S is not.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg.lapack import dtbtrs
from scipy.sparse.csgraph import reverse_cuthill_mckee

from gtrs._model.assembly import plain_part
from gtrs._model.request import Prepared, Request
from gtrs._validation.numbers import Array
from gtrs_ext._core.control import Control
from gtrs_ext._dense.run import HAND_OVER_SIZE
from gtrs_ext._dense.seminormal import Inverse, correct_and_prove
from gtrs_ext._factor.givens import band_triangle
from gtrs_ext._gate.gate import EPS
from gtrs_ext._gate.posed import Posed
from gtrs_ext._matrix.form import Form
from gtrs_ext._matrix.maps import ExplicitMap

LARGEST_BAND = 2**25  # entries of R
LARGEST_WORK = 2**32  # entries that one factorisation rotates
LARGEST_DOUBT = 2.0**-6  # the relative error of R's least singular value, beyond which it is null
ROTATION_ERROR = 8 * EPS  # of a column's length, for each rotation that reaches it
INVERSE_ITERATIONS = 4
CORRECTIONS = 3  # of x, for one gamma
MAX_FACTORISATIONS = 80
LONGEST_STEP = math.log(1e3)  # of log(gamma)
# gamma is close enough for the factor to be kept once it would change by under this share.
CLOSE = 1e-6
NARROWEST_BRACKET = CLOSE / 16  # a step that is not CLOSE inside it is rounding noise


def is_convex_and_sparse(form: Form) -> bool:
    """Whether it is sums of squares of sparse rows and diagonal terms, none of them negative."""
    rest = plain_part(form)
    matrices = [gram.W for gram in form.squares] + [None if rest is None else rest.A]
    return all(
        A is None or (A.is_diagonal and A.lowest >= 0 and A.coarseness <= 1) for A in matrices
    ) and all(
        isinstance(gram.M, ExplicitMap) and sp.issparse(gram.M.source) and gram.factor >= 0
        for gram in form.squares
    )


def _rows(q: Posed) -> tuple[Any, Array]:
    """A sparse array, and the scales of its rows that make it S."""
    blocks = [gram.M.source for gram in q.form.squares] + [sp.eye_array(len(q.sizes), format="csr")]
    squares = [
        gram.factor * (np.ones(gram.M.rows) if weights is None else weights)
        for gram, weights in zip(q.form.squares, q.weights, strict=True)
    ]
    return sp.vstack(blocks, format="csr"), np.sqrt(np.concatenate([*squares, q.rest_sizes]))


def _spans(S: Any) -> tuple[Any, int]:
    """The first column of each row, and the greatest distance from that to its last."""
    S.sort_indices()
    first = S.indices[S.indptr[:-1]]
    return first, int((S.indices[S.indptr[1:] - 1] - first).max(initial=0))


class Triangle(Inverse):
    """R'R, less what rounding may have added to it, where variable `order[i]` is R's column i."""

    def __init__(self, band: Array, order: Any, lengths: Array) -> None:
        """`lengths` are those of the columns of S."""
        self.band, self.order, self.doubt = band, order, 0.0
        v, least = np.random.default_rng(0).standard_normal(len(order)), math.inf
        for _ in range(INVERSE_ITERATIONS):
            v = lengths * self.times(lengths * v / np.linalg.norm(v))
            least = float(np.linalg.norm(v) ** -0.5)
        self.doubt = ROTATION_ERROR * (band.shape[1] + 1) / least if least > 0 else math.inf

    def times(self, v: Array) -> Array:
        u, singular = dtbtrs(self.band.T, v[self.order], "L", "N", overwrite_b=True)
        u, _ = dtbtrs(self.band.T, u, "L", "T", overwrite_b=True)
        solution = np.empty_like(v)
        solution[self.order] = math.nan if singular else u / (1 - self.doubt) ** 2
        return solution


class Banded:
    """For two functions that pass `is_convex_and_sparse`."""

    def __init__(self, problem: Prepared) -> None:
        self.q0, self.q1 = Posed(problem.q0), Posed(problem.q1)
        (S0, scales0), (S1, scales1) = _rows(self.q0), _rows(self.q1)
        S, scales = sp.vstack([S0, S1], format="csr"), np.concatenate([scales0, scales1])
        used = np.flatnonzero((scales > 0) & (np.diff(S.indptr) > 0))
        S, n = S[used], S.shape[1]
        self.order: Any = np.arange(n)
        first, self.width = _spans(S)
        longest = np.diff(S.indptr).max(initial=0)
        if self.width > 2 * longest and int(longest) * S.nnz < LARGEST_BAND:
            pattern = sp.csr_array((np.ones(S.nnz), S.indices, S.indptr), S.shape)
            order = reverse_cuthill_mckee(sp.csr_array(pattern.T @ pattern), symmetric_mode=True)
            other_first, other_width = _spans(reordered := S[:, order])
            if other_width < self.width:
                S, self.order, first, self.width = reordered, order, other_first, other_width
        by_column = np.argsort(first, kind="stable")
        self.S, used = S[by_column], used[by_column]
        self.scales, self.is_of_q1 = scales[used], used >= len(scales0)
        stride = self.width + 1
        self.fits = n * stride <= LARGEST_BAND and len(used) * stride**2 <= LARGEST_WORK

    def _factor(self, gamma: float, control: Control) -> Triangle | None:
        """None if A(gamma) is singular even to an orthogonal factorisation."""
        scales = np.where(self.is_of_q1, math.sqrt(gamma) * self.scales, self.scales)
        band = band_triangle(self.S, scales, self.width, control)
        factor = Triangle(band, self.order, np.sqrt(self.q0.sizes + gamma * self.q1.sizes))
        return factor if factor.doubt <= LARGEST_DOUBT else None

    def _minimise(self, gamma: float, factor: Triangle, x: Array, control: Control) -> Array:
        """The minimiser of q0 + gamma q1, from x."""
        for _ in range(CORRECTIONS):
            x = x - factor.times(self.q0.at(x).gradient + gamma * self.q1.at(x).gradient)
            control.count_products(1)
            control.poll()
        return x

    def solve(self, lb: float, ub: float, control: Control) -> bool:
        """Returns whether it has reported, which it can only do with a multiplier of 0 or more."""
        x = np.zeros(len(self.order))
        if (factor := self._factor(0.0, control)) is not None:
            x = self._minimise(0.0, factor, x, control)
            if self.q1.at(x).excess(ub) <= 0:
                return correct_and_prove(self.q0, self.q1, lb, ub, control, x, 0.0, factor, True)
        if not math.isfinite(ub) or (found := self._search(ub, x, control)) is None:
            return False
        x, gamma, at_gamma = found
        if factor is None and gamma * (self.q1.sizes @ x**2) <= self.q0.at(x).allowance:
            return False  # rounding errors along a null vector of S0 have led x to the bound
        return correct_and_prove(self.q0, self.q1, lb, ub, control, x, gamma, at_gamma, True)

    def _search(
        self, ub: float, x: Array, control: Control
    ) -> tuple[Array, float, Triangle] | None:
        """Newton's method for q1 = ub, as a function of log(gamma), inside a bracket."""
        balance = float(np.log(self.q0.sizes.sum() / self.q1.sizes.sum()))
        least = self.q1.form.least
        t, low, high = balance, -math.inf, math.inf
        for _ in range(MAX_FACTORISATIONS if math.isfinite(balance) else 0):
            gamma = float(np.exp(t))
            if (factor := self._factor(gamma, control)) is None:
                step = math.copysign(LONGEST_STEP, balance - t)
            else:
                x = self._minimise(gamma, factor, x, control)
                at = self.q1.at(x)
                slope = 2 * gamma * (at.gradient @ factor.times(at.gradient))
                excess, height = at.excess(ub), at.value - least
                if math.isfinite(height) and min(height, ub - least) > 0:  # nearly a power law
                    excess = height * np.log1p(excess / (ub - least))
                step = float(np.clip(excess / slope, -LONGEST_STEP, LONGEST_STEP))
                if abs(step) <= CLOSE:
                    return x, gamma, factor
            low, high = (t, high) if step > 0 else (low, t)
            t = t + step if low < t + step < high else (low + high) / 2
            if not (math.isfinite(t) and high - low > NARROWEST_BRACKET):
                break
        return None


def has_such_terms(problem: Prepared) -> bool:
    """Whether it is too large for a dense engine, and may be for this one. Its band may be wide."""
    q0, q1 = problem.q0, problem.q1
    is_large = q0.A.n > HAND_OVER_SIZE and bool(q0.squares or q1.squares)
    return is_large and is_convex_and_sparse(q0) and is_convex_and_sparse(q1)


def applies(request: Request) -> bool:
    return has_such_terms(request.problem) and request.problem.keep(Banded).fits


def solve(request: Request) -> None:
    with np.errstate(all="ignore"):
        request.problem.keep(Banded).solve(request.lb, request.ub, request.control)
