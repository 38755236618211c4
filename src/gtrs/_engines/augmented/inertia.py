"""Counts the negative eigenvalues of a combination on the null space of E, by Sylvester's law."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import scipy.sparse as sp

from gtrs._engines.augmented.factor import Combination, bordered
from gtrs._engines.augmented.terms import MOST_ROWS
from gtrs_ext._factor.superlu import SYMMETRIC, factorised
from gtrs_ext._gate.gate import EPS

MARGIN = 32 * EPS  # this share of the diagonal covers the rounding in the count of eigenvalues
MOST_GROWTH = 16.0  # that margin holds while the diagonal of |L||D||L'| stays under this
LEAST_SOFTNESS = 2.0**-44  # is subtracted from the zero block, and must outweigh its rounding


def _count(B: Any, F: Any) -> float:
    """The negative eigenvalues of B + F'F / softness; inf if the factorisation is unstable."""
    n, m, softness = B.shape[0], F.shape[0], LEAST_SOFTNESS
    for _ in range(2):
        lu = factorised(bordered(B, F, np.full(m, -softness)), "NATURAL", **SYMMETRIC)
        if lu is None or not ((factor := lu.factor).perm_r == factor.perm_c).all():
            break
        pivots = factor.U.diagonal()
        growth = (factor.L.power(2) @ abs(pivots))[factor.perm_c]
        if not growth[:n].max() <= MOST_GROWTH:
            break
        if (error := MARGIN * growth[n:].max(initial=0)) <= softness:
            return int((pivots < 0).sum() - m)
        softness = 2 * error
    return math.inf


class Inertia:
    """Forms the squares, but for long rows with a positive weight, which can only help."""

    def __init__(self, combination: Combination) -> None:
        self.B, _, signs = combination.formed()
        self.is_known, self.F = (signs > 0).all(), combination.F[:, combination.terms.order]

    def negative(self, shift: float) -> float:
        """An upper bound on the number of eigenvalues under -shift, relative to the diagonal."""
        if not self.is_known:
            return math.inf
        B = self.B + shift * sp.eye_array(self.B.shape[0])
        count = _count(B, self.F[:0])
        return (
            min(count, _count(B, self.F)) if count and 0 < self.F.shape[0] <= MOST_ROWS else count
        )
