"""A Cholesky factor for EE' where that is a narrow band, as it is for the stages of a recursion."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy.linalg.lapack import dpbtrf, dpbtrs
from scipy.sparse.csgraph import reverse_cuthill_mckee

from gtrs._validation.numbers import Array

LARGEST_FILL = 4.0  # entries of the band for each of the matrix, up to which it beats SuperLU


class Band(NamedTuple):
    lower: Array  # as LAPACK stores it
    order: Any  # of the rows in the band; None if that is their own

    def solve(self, v: Array) -> Array:
        if self.order is None:
            return np.asarray(dpbtrs(self.lower, v, lower=True)[0])
        solution = np.empty_like(v)
        solution[self.order] = dpbtrs(self.lower, v[self.order], lower=True, overwrite_b=True)[0]
        return solution


def narrow_band(G: Any) -> Band | None:
    """For a symmetric CSR array. None if it has no narrow band, or a pivot is not positive."""
    m, order = G.shape[0], None
    rows, columns = np.repeat(np.arange(m), np.diff(G.indptr)), G.indices
    widest = LARGEST_FILL * G.nnz / m
    if (rows - columns).max() >= widest:
        place = np.argsort(order := reverse_cuthill_mckee(G, symmetric_mode=True))
        rows, columns = place[rows], place[columns]
    if (width := int((rows - columns).max())) >= widest:
        return None
    band, is_lower = np.zeros((width + 1, m), order="F"), rows >= columns
    band[(rows - columns)[is_lower], columns[is_lower]] = G.data[is_lower]
    lower, failed = dpbtrf(band, lower=True, overwrite_ab=True)
    return None if failed else Band(lower, order)
