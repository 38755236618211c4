"""Bounds the lowest curvature of C - N where forming the squares in C would hide several.

C is q0's convex matrix and N is -gamma A1, each with the ridge. C - N is semidefinite on the rows
if T = C^-1 N has no eigenvalue over 1 there. The few that lie near 1 are deflated, and the power
method bounds the others from a random start: J. Dixon, SIAM J. Numer. Anal. 20 (1983).
"""

from __future__ import annotations

import math

import numpy as np

from gtrs._engines.augmented.search import Search
from gtrs._validation.numbers import Array
from gtrs_ext._matrix.pencil import Pencil

MOST_POWERS = 60
MOST_DEFLATED = 4  # vectors: symmetry gives a mode two or three times
SEPARATED = 0.9  # what the other eigenvalues must lie under, with room for the errors of a solve
CONVERGED = 2.0**-36  # the relative change in the growth of a power that has found an eigenvector
SOLVE_ERROR = 2.0**-6  # of a solve: the most that refinement may have to correct


class Deflation:
    """The search must hold the factor of C. Lengths and angles are those of C."""

    def __init__(self, search: Search, gamma: float) -> None:
        self.search, self.gamma = search, gamma
        self.ridge = search.combination.ridge / search.combination.units**2
        self.pencil = Pencil(search.posed[0].form.A, search.posed[1].form.A, search.control)
        self.V, self.CV, self.NV = np.zeros((3, 0, search.terms.n))  # orthonormal rows, and images

    def _images(self, v: Array) -> tuple[Array, Array]:
        at0, at1 = self.search.values(v, True)
        return at0.gradient + self.ridge * v, self.ridge * v - self.gamma * at1.gradient

    def _add(self, v: Array) -> None:
        Cv, Nv = self._images(v)
        length = np.sqrt(v @ Cv)
        self.V, self.CV = np.vstack([self.V, v / length]), np.vstack([self.CV, Cv / length])
        self.NV = np.vstack([self.NV, Nv / length])

    def _solve(self, g: Array) -> tuple[Array, Array, float]:
        """The part u of C^-1 g that is orthogonal to V, with Nu and |u|; NaN if inaccurate."""
        search = self.search
        u = search.on_rows(search.factor.solve(g)[0], True)
        more = search.on_rows(search.factor.solve(g - self._images(u)[0])[0], True)
        is_accurate = more @ self._images(more)[0] <= SOLVE_ERROR**2 * (g @ u)
        u += more
        u -= self.CV @ u @ self.V
        Cu, Nu = self._images(u)
        return u, Nu, math.sqrt(abs(u @ Cu)) if is_accurate else math.nan

    def _obstacle(self) -> Array | None:
        """None if T is under SEPARATED beside V. Otherwise the vector that its powers lead to."""
        # C has a diagonal of about 1 in the factor's units, where |w| = 1 gives w'w > 1 / n.
        # The start's part along w is then under `least` with probability at most p.
        search = self.search
        least = search.control.spend_probability() / (2 * math.sqrt(search.terms.n))
        u, g, growth = self._solve(self.pencil.draw() / search.combination.units)
        reach, before = 1.0, math.inf
        for _ in range(MOST_POWERS):
            if not 0 < growth < math.inf:
                raise np.linalg.LinAlgError("the factor does not resolve the lowest modes")
            if (reach := reach * growth) < least:
                return None
            if growth > SEPARATED and abs(growth - before) <= CONVERGED * growth:
                break
            before, least = growth, least * SEPARATED
            u, g, growth = self._solve(g / growth)
        return u

    def excess(self) -> float:
        """An e for which C - N + eC is semidefinite on the rows; inf if none is proved.

        The search gets the vector on which that rests, since it may have missed it.
        """
        found: Array | None = self.search.on_rows(self.search.lowest, True)
        while found is not None:
            if len(self.V) == MOST_DEFLATED:
                return math.inf
            self._add(found)
            found = self._obstacle()
        values, vectors = np.linalg.eigh(self.V @ self.NV.T)
        self.search.lowest = vectors[:, -1] @ self.V
        coupling = sum(self._solve(g)[2] ** 2 for g in self.NV)
        excess = float(values[-1]) - 1 + coupling / (1 - SEPARATED)
        return max(excess, 0.0) if excess < math.inf else math.inf
