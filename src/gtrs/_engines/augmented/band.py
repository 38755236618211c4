"""The back end for squares whose rows form a band: a QR factorisation by Givens rotations."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg.lapack import dtbtrs
from scipy.sparse.csgraph import reverse_cuthill_mckee

from gtrs._validation.numbers import Array
from gtrs_ext._core.control import Control
from gtrs_ext._factor.givens import band_triangle

LARGEST_BAND = 2**25  # entries of R
LARGEST_WORK = 2**32  # entries that one factorisation rotates


def _spans(S: Any) -> tuple[Any, int]:
    """The first column of each row, and the greatest distance from that to its last."""
    S.sort_indices()
    first = S.indices[S.indptr[:-1]]
    return first, int((S.indices[S.indptr[1:] - 1] - first).max(initial=0))


def band_order(S: Any) -> Any:
    """An order of the variables in which the rows form an affordable band; or None."""
    (m, n), longest = S.shape, int(np.diff(S.indptr).max(initial=0))
    order, width = np.arange(n), _spans(S)[1]
    if width > 2 * longest and longest * S.nnz < LARGEST_BAND:
        pattern = sp.csr_array((np.ones(S.nnz), S.indices, S.indptr), S.shape)
        other = reverse_cuthill_mckee(sp.csr_array(pattern.T @ pattern), symmetric_mode=True)
        if (other_width := _spans(S[:, other])[1]) < width:
            order, width = other, other_width
    fits = n * (width + 1) <= LARGEST_BAND and (m + n) * (width + 1) ** 2 <= LARGEST_WORK
    return order if fits else None


class Triangle:
    """R with R'R = S'S + diag(diagonal), where variable `order[i]` is R's column i."""

    def __init__(self, S: Any, diagonal: Array, order: Any, control: Control) -> None:
        rows = sp.csr_array(sp.vstack([S, sp.diags_array(np.sqrt(diagonal))], format="csr"))
        rows = rows[np.flatnonzero(np.diff(rows.indptr))][:, order]
        first, width = _spans(rows)
        rows = rows[np.argsort(first, kind="stable")]
        self.band, self.order = band_triangle(rows, np.ones(len(first)), width, control), order

    def solve(self, v: Array) -> Array:
        u, singular = dtbtrs(self.band.T, v[self.order], "L", "N", overwrite_b=True)
        u, _ = dtbtrs(self.band.T, u, "L", "T", overwrite_b=True)
        solution = np.empty_like(v)
        solution[self.order] = math.nan if singular else u
        return solution
