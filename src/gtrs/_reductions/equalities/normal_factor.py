"""Factorises EE', as a band where that is narrow, as it is for the stages of a recursion."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy.linalg.lapack import dpbtrf, dpbtrs
from scipy.sparse.csgraph import reverse_cuthill_mckee

from gtrs._validation.memory import memory_limit, require_memory
from gtrs._validation.numbers import Array
from gtrs_ext._factor.fill import column_counts
from gtrs_ext._factor.sparse import ENTRY_BYTES, minimum_degree
from gtrs_ext._factor.superlu import LU, SYMMETRIC, factorised

FASTEST_RATE = 1e10  # multiplications in a second: about twice what SuperLU or a pivoted QR makes
BRIEF = 0.1  # seconds: a factorisation that is begun whatever time is left
LARGEST_FILL = 4.0  # entries of the band for each of the matrix, up to which it beats SuperLU


class TooSlowError(Exception):
    """A factorisation, which nothing can interrupt, would end long after the time limit."""


def require_time(multiplications: float, seconds: float) -> None:
    if multiplications > FASTEST_RATE * max(seconds, BRIEF):
        raise TooSlowError


class Band(NamedTuple):
    lower: Array  # as LAPACK stores it

    def solve(self, v: Array) -> Array:
        return np.asarray(dpbtrs(self.lower, v, lower=True)[0])


class Reordered(NamedTuple):
    factor: Band | LU
    order: Any  # of the rows in it

    def solve(self, v: Array) -> Array:
        solution = np.empty_like(v)
        solution[self.order] = self.factor.solve(v[self.order])
        return solution


def factor_of(G: Any, seconds: float) -> Band | LU | Reordered | None:
    """Of a definite CSR array, if that can be had in about this time. None for a zero pivot."""
    m, order = G.shape[0], None
    rows, columns = np.repeat(np.arange(m), np.diff(G.indptr)), G.indices
    widest = LARGEST_FILL * G.nnz / m
    if (rows - columns).max() >= widest:
        place = np.argsort(order := reverse_cuthill_mckee(G, symmetric_mode=True))
        rows, columns = place[rows], place[columns]
    if (width := int((rows - columns).max())) < widest:
        band, is_lower = np.zeros((width + 1, m), order="F"), rows >= columns
        band[(rows - columns)[is_lower], columns[is_lower]] = G.data[is_lower]
        lower, failed = dpbtrf(band, lower=True, overwrite_ab=True)
        if not failed:
            return Band(lower) if order is None else Reordered(Band(lower), order)
    if m * width * width <= FASTEST_RATE * seconds and ENTRY_BYTES * m * width <= memory_limit():
        return factorised(G.T, "MMD_AT_PLUS_A", **SYMMETRIC)  # whose fill is under the band's
    counts = column_counts(G.indices, G.indptr, order := minimum_degree(G)).astype(float)
    require_memory(ENTRY_BYTES * counts.sum(), f"the factor of the {m} rows of A_eq")
    require_time(counts @ counts, seconds)
    factor = factorised(G[order][:, order].T, "NATURAL", **SYMMETRIC)
    return factor and Reordered(factor, order)
