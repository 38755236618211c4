"""Proves that linear rows hold exactly at some point very near a given one."""

from __future__ import annotations

import contextlib
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from gtrs._validation.numbers import Array
from gtrs._verify.cholesky import Cholesky, Inverse
from gtrs._verify.dependence import Combination, dependence
from gtrs._verify.exact import ONE, ZERO, Exact, TooLarge, Unproved, power, root_above
from gtrs._verify.forming import UNDERFLOW, inverse_roots
from gtrs._verify.functions import Function, Rows, Term
from gtrs._verify.matrices import Matrix
from gtrs._verify.whitening import LARGEST_WHITENED, whitened_inverse

# A radius under this share of the largest entry is far below any rounding in the data.
TINY_RADIUS = power(-160)
REFINEMENTS = 16


class Ball(NamedTuple):
    """Stands for one point, of which no entry is further than the radius from the centre's."""

    centre: Exact
    radius: Fraction = ZERO

    def moved(self, step: Fraction, direction: Ball) -> Ball:
        return Ball(
            self.centre + direction.centre * step, self.radius + abs(step) * direction.radius
        )


class Plane:
    """The set on which the independent ones among some rows hold.

    `holds` marks the rows that provably hold on all of it. `conflicts` lists the combinations of
    rows that prove that no point meets them all.
    """

    def __init__(self, rows: Rows, scales: Array) -> None:
        self.scales, self.rows = scales, rows
        self.conflicts: list[Combination] = []
        self.disagreement = ZERO  # the most that any conflict misses by, relative to its terms
        self.kept = np.flatnonzero(rows.A.row_counts)
        self.holds = np.ones(rows.size, bool)
        self.inverse: Inverse | None = None
        self.refusal: TooLarge | None = None
        for row in np.flatnonzero(rows.A.row_counts == 0):
            self._drop(Combination(np.array([row]), Exact.of(np.ones(1))), rows)
        if not self._prove_independent(rows, self.kept, whiten=False):
            self._remove_dependent(rows)

    def _drop(self, combination: Combination, rows: Rows) -> None:
        places, coefficients = combination
        if miss := coefficients.dot(rows.b[places]):
            self.holds[places[-1]] = False
            self.conflicts.append(combination)
            share = abs(miss) / abs(coefficients).dot(abs(rows.b[places]))
            self.disagreement = max(self.disagreement, share)

    def _remove_dependent(self, rows: Rows) -> None:
        filled = self.kept
        independent, dependent = filled, []
        with contextlib.suppress(Unproved):
            found = dependence(rows.chosen(filled).A)
            independent = filled[found.kept]
            for places, coefficients in found.combinations:
                self._drop(Combination(filled[places], coefficients), rows)
                dependent.append(filled[places[-1]])
        # Rows that only seem dependent may still be proved independent, with more digits.
        others = np.setdiff1d(filled, dependent)
        if self._prove_independent(rows, others, whiten=True):
            return
        self.holds[np.setdiff1d(others, independent)] = False
        if len(others) == len(independent) or not self._prove_independent(rows, independent, True):
            self.holds[:] = False

    def _prove_independent(self, rows: Rows, kept: Array, whiten: bool) -> bool:
        """Try to prove A S^2 A' definite, where S is `scales` or else evens out A's columns."""
        self.kept, self.rows = kept, rows.chosen(kept)
        if not len(kept) or len(kept) > len(self.scales):
            return not len(kept)
        A = self.rows.A.normalised[0]
        even = inverse_roots((A * A).sum(axis=0).clip(UNDERFLOW**4))
        for scales in (self.scales, even):
            term = Term(self.rows.A.T, None, Matrix.diagonal(scales**2))
            gram = Function(((ONE, term),), Exact.zeros(len(kept)))
            try:
                self.inverse = Cholesky([term], len(kept)).inverse(gram)
            except Unproved as failure:
                self.refusal = failure if isinstance(failure, TooLarge) else None
            if self.inverse is None and whiten and len(kept) <= LARGEST_WHITENED:
                with contextlib.suppress(Unproved):
                    self.inverse = whitened_inverse(gram)
            if self.inverse is not None:
                self.scales = scales
                return True
        return False

    def _corrected(self, z: Exact, misses: Exact) -> Exact:
        assert self.inverse is not None
        return z - (self.rows.A.T @ self.inverse.solve(misses)) * Exact.of(self.scales**2)

    def descent(self, slope: Exact) -> Exact:
        """Roughly the steepest direction along the plane, in the units of `scales`."""
        d = slope * Exact.of(self.scales**2)
        for _ in range(2 * (self.inverse is not None)):
            d = self._corrected(d, self.rows.A @ d)
        return d

    def settled(self, z: Exact, is_direction: bool = False) -> Ball:
        """A point near z that is on the plane, or a direction near z that is along it.

        The point z - S^2 A'(A S^2 A')^-1 r is on it, at a scaled distance of r'(A S^2 A')^-1 r.
        """
        for step in range(REFINEMENTS + 1):
            misses = self.rows.A @ z if is_direction else self.rows.at(z)
            if not misses.any():
                return Ball(z)
            if self.inverse is None:
                raise Unproved
            radius = root_above(self.inverse.bound(misses)) * Fraction(self.scales.max())
            if radius <= TINY_RADIUS * abs(z).max() or step == REFINEMENTS:
                break
            z = self._corrected(z, misses)
        return Ball(z, radius)
