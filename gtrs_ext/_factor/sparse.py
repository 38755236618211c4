"""A general sparse factorisation for meshes: SciPy's SuperLU, with its fill known beforehand.

Without pivoting, an LU factorisation of a symmetric matrix is Cholesky's but for a diagonal
scaling. Its pivots are positive exactly if the matrix is positive definite.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.sparse.linalg import spilu

from gtrs_ext._factor.fill import column_counts
from gtrs_ext._factor.superlu import SYMMETRIC, factorised
from gtrs_ext._matrix.matrix import Explicit

Array = NDArray[np.float64]

# Costs in stored entries of a sparse product, as measured on meshes in two and three dimensions.
ORDERING_WORK = 120  # for each entry of the matrices
ENTRY_WORK = 60  # for each entry of L
FLOP_WORK = 0.2  # for each square of a column's count
SOLVE_WORK = 4  # for each entry of L
ENTRY_BYTES = 47  # for each entry of L: both factors, and the copies from which the pivots are read
LEAST_FILL = 3  # entries of L for each of the matrix, in a mesh that is too wide for a band
# From a band of width w, as breadth-first search finds it, a mesh needs about this times w^3.
SEPARATOR_FLOPS = 1.0

WEAK_COUPLING = 1e-9  # a row's sum, beside a diagonal of 1, so small that incomplete LU drops it


def likely_cost(A0: Explicit, A1: Explicit, width: int) -> float:
    """A low guess at the ordering and one factorisation, to decide whether to order at all."""
    entry_work = ORDERING_WORK + LEAST_FILL * ENTRY_WORK
    return entry_work * max(A0.work, A1.work) + FLOP_WORK * SEPARATOR_FLOPS * width**3


def likely_size(A0: Explicit, A1: Explicit) -> float:
    """A low guess, in bytes."""
    return ENTRY_BYTES * LEAST_FILL * max(A0.work, A1.work)


def widest_mesh(cost: float) -> int:
    return int((cost / FLOP_WORK / SEPARATOR_FLOPS) ** (1 / 3))


def minimum_degree(pattern: Any) -> Any:
    """The variables in the order of elimination.

    SciPy runs SuperLU's ordering only inside a factorisation. An incomplete one of a matrix that
    is all but diagonal costs little more than the ordering.
    """
    n = pattern.shape[0]
    weak = sp.csc_array(
        (np.full(pattern.nnz, WEAK_COUPLING / n), pattern.indices, pattern.indptr), (n, n)
    )
    nearly_diagonal: Any = weak + sp.eye_array(n, format="csc")
    try:
        found = spilu(nearly_diagonal, 0.5, 1, None, "MMD_AT_PLUS_A", relax=1, **SYMMETRIC)
    except RuntimeError as error:  # no pivot is small, so an allocation has failed
        raise MemoryError(str(error)) from None
    return np.argsort(found.perm_c)


class SparseLU:
    """The back end for two sparse matrices."""

    def __init__(self, A0: Explicit, A1: Explicit) -> None:
        self.n, self.matrices = A0.n, (A0.to_scipy(), A1.to_scipy())
        pattern = sp.csr_array(abs(self.matrices[0]) + abs(self.matrices[1]))
        self.order = minimum_degree(pattern)
        counts = column_counts(pattern.indices, pattern.indptr, self.order).astype(float)
        entries = counts.sum()
        self.cost = ENTRY_WORK * entries + FLOP_WORK * (counts * counts).sum()
        self.work, self.size = SOLVE_WORK * entries, ENTRY_BYTES * entries
        self.factor: Any = None

    def factorise(self, weight0: float, weight1: float, shifts: Array) -> bool:
        self.factor = None  # its memory is needed for the next
        A = weight0 * self.matrices[0] + weight1 * self.matrices[1] + sp.diags_array(shifts)
        if not A.diagonal().min() > 0:
            return False
        lu = factorised(sp.csr_array(A)[self.order][:, self.order].T, "NATURAL", **SYMMETRIC)
        is_unpivoted = lu is not None and (lu.factor.perm_r == lu.factor.perm_c).all()
        if lu is not None and is_unpivoted and lu.factor.U.diagonal().min() > 0:
            self.factor = lu
        return self.factor is not None

    def solve(self, v: Array) -> Array:
        v[self.order] = self.factor.solve(v[self.order])
        return v
