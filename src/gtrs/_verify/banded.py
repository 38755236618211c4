"""Proves a band matrix positive definite, of any order, by elimination in long integers.

Each update of an entry is rounded down by less than 1. The diagonal is lowered beforehand by more
than those errors can add up to in a row, so positive pivots are a proof.
"""

from __future__ import annotations

from collections.abc import Iterable
from fractions import Fraction
from typing import Any

import numpy as np
import scipy.sparse as sp

from gtrs._verify.cholesky import Inverse
from gtrs._verify.exact import Exact, Unproved, power
from gtrs._verify.functions import Function, Term
from gtrs._verify.ordering import band_order

KEPT_BITS = 256  # the matrix is cut off this many bits below its diagonal entries
MARGIN = 2**32  # what is left of the shift, in units of the last bit
WIDEST_BAND = 40
# These limit n width^2. The first takes some seconds, and the second a tenth of one.
MOST_UPDATES, FEW_UPDATES = 2e7, 2e5


class Band:
    """Proves definiteness for any function of the given terms. It raises without a narrow band."""

    def __init__(self, terms: Iterable[Term], n: int) -> None:
        terms = list(terms)
        self.order, self.width = band_order(sum(map(_pattern, terms), sp.eye_array(n)))
        updates = n * (self.width + 1) ** 2
        if self.width > min(WIDEST_BAND, n / 4) or updates > MOST_UPDATES:
            raise Unproved
        self.is_costly = updates > FEW_UPDATES
        self.bands = {term: self._band(term) for term in terms}

    def _band(self, term: Term) -> Exact:
        """Row i holds the entries (i, i) to (i, i + width), in the band's order.

        Columns that are further apart than the band is wide share one product.
        """
        n, period = len(self.order), 2 * self.width + 1
        colours = np.argsort(self.order) % period
        images = [term.at(Exact.of(1.0 * (colours == k)), True)[1][None] for k in range(period)]
        columns = np.arange(n)[:, None] + np.arange(self.width + 1)
        return Exact.joined(images)[columns % period, self.order[:, None]]

    def inverse(self, function: Function) -> Inverse:
        n, width = len(self.order), self.width
        A = sum((self.bands[term] * f for f, term in function.terms), Exact.zeros((n, width + 1)))
        if A.integers[:, 0].min() <= 0:
            raise Unproved
        halves = np.array([entry.bit_length() // 2 for entry in A.integers[:, 0]], object)
        columns = np.minimum(np.arange(n)[:, None] + np.arange(width + 1), n - 1)
        integers = (A.integers << KEPT_BITS) >> (halves[:, None] + halves[columns])
        # An entry is rounded once here, and once in each of at most `width` updates.
        integers[:, 0] -= MARGIN + (2 * width + 1) * (width + 1)
        rows = _eliminated(integers.tolist())
        scales, place = (
            Exact(1 << (halves.max() - halves), power(-halves.max())),
            np.argsort(self.order),
        )

        def solve(r: Exact) -> Exact:
            v = (r[self.order] * scales).shortened()
            room = max(KEPT_BITS - v.bits(), 0)
            x = np.array(_substituted(rows, (v.integers << room).tolist()), object)
            return (Exact(x, v.unit * power(-room) / A.unit) * scales)[place]

        def bound(r: Exact) -> Fraction:
            v = r[self.order] * scales
            return v.dot(v) * power(KEPT_BITS) / (MARGIN * A.unit)

        return Inverse(solve, bound)


def _pattern(term: Term) -> Any:
    """It has an entry wherever M'WM or its transpose can, since nothing cancels in it."""
    if any(A.row_counts.max() > 2 * WIDEST_BAND + 1 for A in (term.M or term.W, term.W)):
        raise Unproved
    M, W = (1.0 * sp.csr_array(A.floats != 0) for A in (term.M or term.W, term.W))
    return W + W.T if term.M is None else M.T @ (W + W.T) @ M


def _eliminated(rows: list[list[int]]) -> list[list[int]]:
    for i, row in enumerate(rows):
        if (pivot := row[0]) <= 0:
            raise Unproved
        for k in range(1, len(row)):
            if entry := row[k]:
                if entry.bit_length() > 2 * KEPT_BITS:  # the matrix is indefinite
                    raise Unproved
                below = rows[i + k]
                for j, other in enumerate(row[k:]):
                    below[j] -= entry * other // pivot
    return rows


def _substituted(rows: list[list[int]], v: list[int]) -> list[int]:
    """Roughly 2^KEPT_BITS times the solution."""
    v += [0] * len(rows[0])
    for i, row in enumerate(rows):
        for k in range(1, len(row)):
            v[i + k] -= row[k] * v[i] // row[0]
    for i, row in reversed(list(enumerate(rows))):
        known = sum(row[k] * v[i + k] for k in range(1, len(row)))
        v[i] = ((v[i] << KEPT_BITS) - known) // row[0]
    return v[: len(rows)]
