"""Whether the expanded form of a larger problem is worth a solve."""

from __future__ import annotations

import numpy as np

from gtrs._engines.least_squares.algebra import is_definite, nonzero
from gtrs._engines.least_squares.whitening import WEIGHT_RATIO, balancing_weights
from gtrs_ext._gate.posed import Posed

CHEAP_ORDER = 128  # up to here even the dense engine's longest search takes a fraction of a second


def is_singular_when_expanded(q0: Posed, q1: Posed) -> bool:
    """Whether A0 + w A1 is semidefinite, and singular to within its rounding, for every w > 0.

    No Cholesky factor can then prove a minimum, and the dense engine may take a hundred
    eigendecompositions to find one.
    """
    A0, A1 = q0.form.A, q1.form.A
    if A0.n <= CHEAP_ORDER or A0.is_diagonal or A1.is_diagonal:
        return False
    middle = balancing_weights(np.sqrt(q0.sizes), np.sqrt(q1.sizes))[0]
    first, second = A0.toarray(), A1.toarray()
    for weight in middle, middle * WEIGHT_RATIO, middle / WEIGHT_RATIO:
        A = first + weight * second
        errors = np.diag(nonzero(q0.margins(A0.n) + weight * q1.margins(A0.n)))
        if is_definite(A - errors) or not is_definite(A + errors):
            return False
    return True
