"""Writes out the entries of sums and of M'WM, and says beforehand what that would cost."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg import blas

from gtrs_ext._matrix.gram import Gram
from gtrs_ext._matrix.intake import (
    LARGEST_ENTRY,
    from_csr,
    from_dense,
    from_diagonal,
    largest_entry,
)
from gtrs_ext._matrix.maps import ExplicitMap, embedded_array
from gtrs_ext._matrix.matrix import Explicit, Matrix

# Work is counted in stored entries of a sparse product.
SPARSE_WORK = 5.0  # the work of one multiplication in a product of sparse matrices
DENSE_WORK = 1 / 24  # and of dense ones
SAMPLED_COLUMNS = 64  # from which the size of a sparse M'M is estimated


class Price(NamedTuple):
    work: float
    entries: float


class ComplexMap(ExplicitMap):
    """The real form of a complex array. It keeps that, whose M'M takes half of the work."""

    def __init__(self, M: Any) -> None:
        super().__init__(embedded_array(M))
        self.entries = M

    def gram(self, weights: Any) -> Any:
        """M'WM in the real form, for the diagonal of W in that form, or None."""
        if weights is not None:
            return embedded_array((self.entries.conj().T * weights[::2]) @ self.entries)
        lower = blas.zherk(1.0, self.entries.T).T
        whole = np.conjugate(lower.T, order="C")
        whole += lower
        np.fill_diagonal(whole, lower.diagonal())
        return embedded_array(whole)


def multiplications(gram: Gram) -> float:
    """The number of multiplications that forming M'WM takes; inf if it has an operator."""
    M, W = gram.M.source, gram.W
    if not isinstance(gram.M, ExplicitMap) or not (W is None or isinstance(W, Explicit)):
        return math.inf
    if isinstance(M, np.ndarray):
        return M.size * gram.n / 2 + (0 if W is None else W.work * gram.n)
    if W is None or W.is_diagonal:
        return gram.M.row_lengths()[1]
    lengths = np.diff(M.indptr).astype(float)
    return float(lengths @ ((W.to_scipy() != 0) @ lengths))


def price(A: Matrix) -> Price:
    """The work and storage that `written_out([A])` takes."""
    work = entries = 0.0
    for part in A.parts():
        if isinstance(part, Explicit):
            entries += part.work
        elif not isinstance(part, Gram) or (count := multiplications(part)) == math.inf:
            return Price(math.inf, math.inf)
        elif isinstance(part.M.source, np.ndarray):
            work, entries = work + DENSE_WORK * count + A.n * A.n, entries + A.n * A.n
        else:
            work, entries = work + SPARSE_WORK * count, entries + min(count, A.n * A.n)
    return Price(work, entries)


def sampled_entries(A: Matrix) -> float:
    """A closer estimate than `price` gives, for the cost of a few products."""
    entries = 0.0
    for part in A.parts():
        if isinstance(part, Gram) and part.W is None and not isinstance(part.M.source, np.ndarray):
            M = part.M.source
            columns = np.random.default_rng(0).integers(A.n, size=SAMPLED_COLUMNS)
            entries += (M[:, columns].T.tocsr() @ M).nnz * A.n / SAMPLED_COLUMNS
        else:
            entries += price(part).entries
    return entries


def _entries(part: Matrix) -> Any:
    if isinstance(part, Explicit):
        return part.to_scipy()
    assert isinstance(part, Gram)
    M, W = part.M.source, part.W
    if isinstance(part.M, ComplexMap) and part.units is None and (W is None or W.is_diagonal):
        A = part.M.gram(None if W is None else W.diagonal_entries())
    else:
        if part.units is not None:
            M = M * part.units if isinstance(M, np.ndarray) else M @ sp.diags_array(part.units)
        transposed = M.T if isinstance(M, np.ndarray) else M.T.tocsr()
        A = transposed @ (W.to_scipy() @ M if isinstance(W, Explicit) else M)
    if isinstance(A, np.ndarray) and part.units is None:
        part.keep_columns(A.diagonal().copy())
    return A if part.factor == 1 else part.factor * A


def _is_diagonal(part: Matrix) -> bool:
    """Whether its structure makes the part diagonal, as for the distance from a point."""
    if not isinstance(part, Gram):
        return part.is_diagonal
    M, W = part.M.source, part.W
    if isinstance(M, np.ndarray) or not (W is None or W.is_diagonal):
        return False
    return isinstance(part.M, ExplicitMap) and part.M.row_lengths()[0] <= 1


def _diagonal(part: Matrix) -> Any:
    return part.diagonal_entries()


def as_explicit(A: Any) -> Explicit:
    """Wrap a real array or sparse array that is symmetric but for rounding."""
    for _ in range(2):
        if isinstance(A, np.ndarray):
            matrix = from_dense(np.ascontiguousarray(A))
        else:
            A = A.tocsr()
            A.sum_duplicates()
            matrix = from_csr(A.shape[0], A.data, A.indices, A.indptr)
        if matrix is not None:
            return matrix
        A = A / 2 + A.T / 2  # rounding may have cancelled an entry, and not its mirror image
    raise ValueError(f"A or M'M must be finite, with rows that add up to under {LARGEST_ENTRY:g}")


def written_out(matrices: Sequence[Matrix]) -> Explicit:
    """The sum of matrices whose `price` is finite."""
    parts = [part for A in matrices for part in A.parts()]
    if len(parts) == 1 and isinstance(parts[0], Explicit):
        return parts[0]
    is_diagonal = all(map(_is_diagonal, parts))
    entries = _diagonal if is_diagonal else _entries
    with np.errstate(over="ignore", invalid="ignore"):
        A = sum(map(entries, parts[1:]), entries(parts[0]))
        if is_diagonal and largest_entry(A) < LARGEST_ENTRY:
            return from_diagonal(A)
        total = as_explicit(sp.diags_array(A) if is_diagonal else A)
    total.narrow(sum([part.lowest for part in parts]), sum([part.highest for part in parts]))
    return total
