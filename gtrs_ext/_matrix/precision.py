"""How much coarser than its norm suggests the matrix of a sum of squares is.

Thresholds on eigenvalues assume an error of a few eps times the norm. That fails for M'WM where
terms of both signs cancel, and where an entry was formed as a sum of very many products.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from gtrs_ext._matrix.gram import Gram, is_plain_weight
from gtrs_ext._matrix.maps import ExplicitMap
from gtrs_ext._matrix.matrix import Explicit, Matrix

# Where values repeat, the rounding errors of a running sum do not average out, but grow with its
# length. The thresholds cover those of this many terms.
COVERED_TERMS = 64
DENSE_BLOCK = 256  # rows, whose products BLAS adds up before they join the running sum
COVERED_CANCELLATION = 4


def summation_loss(parts: Sequence[Matrix]) -> float:
    """The factor by which long columns raise the error of these parts, once they are formed."""
    longest = COVERED_TERMS
    for part in parts:
        if isinstance(part, Gram) and isinstance(part.M, ExplicitMap) and part.M.rows > longest:
            M = part.M.source
            if isinstance(M, np.ndarray):
                longest = max(longest, len(M) // DENSE_BLOCK)
            else:
                longest = max(longest, np.bincount(M.indices, minlength=1).max())
    return float(longest / COVERED_TERMS)


def _uncancelled_diagonal(gram: Gram) -> NDArray[np.float64]:
    """The diagonal with W replaced by its rows' sizes. For an operator M, its mean throughout."""
    M, W = gram.M.source, gram.W
    weights = np.full(gram.M.rows, abs(gram.factor) * (1.0 if W is None else W.norm))
    if isinstance(W, Explicit):
        weights = abs(gram.factor) * (abs(W.to_scipy()) @ np.ones(W.n))
    units = np.ones(gram.n) if gram.units is None else gram.units
    if not isinstance(gram.M, ExplicitMap):
        image = M.matvec(units * np.random.default_rng(0).standard_normal(gram.n))
        return np.full(gram.n, (weights * image) @ image / gram.n)
    is_dense = isinstance(M, np.ndarray)
    columns = np.einsum("i,ij,ij->j", weights, M, M) if is_dense else weights @ M.power(2)
    return np.asarray(units * columns * units)


def product_coarseness(A: Matrix, squares: Sequence[Gram]) -> float:
    """The coarseness of a private matrix which has these squares among its terms."""
    unformed = [part.M for part in A.parts() if isinstance(part, Gram)]
    formed = [gram for gram in squares if gram.M not in unformed]
    loss = 1.0 if A.is_diagonal else summation_loss(formed)
    may_cancel = [gram for gram in squares if not is_plain_weight(gram.W)]
    matrices = [A, *formed]
    if not (all(T.lowest >= 0 for T in matrices) or all(T.highest <= 0 for T in matrices)):
        may_cancel += [gram for gram in formed if is_plain_weight(gram.W)]
    terms = sum(gram.coarseness * _uncancelled_diagonal(gram).max() for gram in may_cancel)
    if terms > COVERED_CANCELLATION * A.coarseness * A.norm > 0:
        loss *= terms / A.norm
    return float(max(A.coarseness, loss))
