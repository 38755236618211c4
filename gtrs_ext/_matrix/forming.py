"""Writes out the entries of sums and of M'WM, and says beforehand what that would cost."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from gtrs_ext._matrix.gram import Gram
from gtrs_ext._matrix.intake import (
    LARGEST_ENTRY,
    from_csr,
    from_dense,
    from_diagonal,
    largest_entry,
)
from gtrs_ext._matrix.maps import ExplicitMap
from gtrs_ext._matrix.matrix import Explicit, Matrix

# Work is counted in stored entries of a sparse product.
SPARSE_WORK = 5.0  # of each multiplication in a product of sparse matrices
DENSE_WORK = 1 / 24  # and of dense ones
SAMPLED_COLUMNS = 64  # from which the size of a sparse M'M is estimated


class Price(NamedTuple):
    work: float
    entries: float


def multiplications(gram: Gram) -> float:
    """That forming M'WM takes; inf if it has an operator."""
    M, W = gram.M.source, gram.W
    if not isinstance(gram.M, ExplicitMap) or not (W is None or isinstance(W, Explicit)):
        return math.inf
    if isinstance(M, np.ndarray):
        return M.size * gram.n / 2 + (0 if W is None else W.work * gram.n)
    lengths = np.diff(M.indptr).astype(float)
    weighted = lengths if W is None or W.is_diagonal else (W.to_scipy() != 0) @ lengths
    return float((lengths * weighted).sum())


def price(A: Matrix) -> Price:
    """Of `written_out([A])`."""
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
    M = part.M.source
    if part.units is not None:
        M = M * part.units if isinstance(M, np.ndarray) else M @ sp.diags_array(part.units)
    transposed = M.T if isinstance(M, np.ndarray) else M.T.tocsr()
    A = transposed @ (part.W.to_scipy() @ M if isinstance(part.W, Explicit) else M)
    return A if part.factor == 1 else part.factor * A


def _is_diagonal(part: Matrix) -> bool:
    """By its structure, as for the distance from a point."""
    if not isinstance(part, Gram):
        return part.is_diagonal
    M, W = part.M.source, part.W
    if isinstance(M, np.ndarray) or M.nnz > M.shape[0] or not (W is None or W.is_diagonal):
        return False
    return bool((M.indptr[1:] - M.indptr[:-1]).max() <= 1)


def _diagonal(part: Matrix) -> Any:
    return part.diagonal_entries()


def as_explicit(A: Any) -> Explicit:
    """From a real array or sparse array that is symmetric but for rounding."""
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
