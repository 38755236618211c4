"""The Lanczos recurrence on the plane, at one projection a step, and the certificate on it.

Each new vector is projected after the recurrence has formed it, so no error off the plane can build
up: N. Gould, M. Hribar and J. Nocedal, SIAM J. Sci. Comput. 23 (2001).
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
import scipy.linalg as la

from gtrs._reductions.equalities.frames import DiagonalFrame
from gtrs._validation.numbers import Array
from gtrs_ext._gate.gate import EPS
from gtrs_ext._linalg.long_rows import add_multiple, inner


class PlaneLanczos:
    """`times` multiplies by the matrix in the frame. It keeps its vectors only if `is_stored`."""

    def __init__(
        self, frame: DiagonalFrame, times: Callable[[Array], Array], start: Array, is_stored: bool
    ) -> None:
        self.rows, self.times, self.is_stored = frame.rows, times, is_stored
        start = start - self.rows.normal(start)
        self.rows.remove_normal(start)  # most of a gradient may have been normal to the plane
        self.alpha: list[float] = []
        self.beta = [float(la.blas.dnrm2(start))]  # the first is the length of the start
        self.vectors = [start / (self.beta[0] or 1)]

    @property
    def steps(self) -> int:
        return len(self.alpha)

    def step(self) -> None:
        """One product. Only while the latest `beta` is positive."""
        v = self.vectors[-1]
        w = self.times(v)
        if self.alpha:
            add_multiple(-self.beta[-1], self.vectors[-2], w)
        self.alpha.append(inner(v, w))
        add_multiple(-self.alpha[-1], v, w)
        self.rows.remove_normal(w)
        self.beta.append(math.sqrt(inner(w, w)))
        w *= 1 / (self.beta[-1] or 1)
        self.vectors.append(w)
        if not self.is_stored:
            del self.vectors[:-2]

    def ritz(self) -> tuple[Array, Array]:
        """The eigenvalues and eigenvectors of the tridiagonal matrix."""
        off = np.array(self.beta[1:-1] or [0.0])
        values, vectors, failed = la.lapack.dstevd(np.array(self.alpha), off)
        if failed or not np.isfinite(values + self.beta[-1]).all():
            raise np.linalg.LinAlgError("the Lanczos matrix overflows")
        return values, vectors

    def expand(self, y: Array) -> Array:
        s = np.zeros(len(self.vectors[0]))
        for coefficient, v in zip(y, self.vectors, strict=False):
            add_multiple(coefficient, v, s)
        return s

    def proves(self, sign: int, floor: float, p: float, limit: int) -> bool:
        """Whether sign * A has no eigenvalue under `floor`, taking steps up to `limit` in all.

        For a start that was uniform in the cube, that errs with probability at most p. It is the
        test of gtrs_ext/_krylov/lanczos.pyx, where the projection has shortened only the start.
        """
        enough, s, before, weight, j = 2 * (self.beta[0] / p) ** 2, 1.0, 0.0, 1.0, 0
        while j < self.steps or weight <= enough:
            if j == self.steps:
                if j >= limit or not self.beta[j] > 0:
                    return False
                self.step()
            following = (sign * self.alpha[j] - floor) * s - self.beta[j] * before
            if not following > 0:
                return False
            before, s = s, following / max(self.beta[j + 1], EPS * following / math.sqrt(enough))
            weight, j = weight + s * s, j + 1
            if weight > enough:  # the stored steps are still read to their end, without overflow
                before, s, weight = before / s, 1.0, math.inf
        return self.beta[0] > 0
