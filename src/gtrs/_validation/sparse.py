"""Checks a SciPy sparse matrix's structure, which SciPy's own conversions take on trust."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp

from gtrs._validation.memory import require_memory
from gtrs._validation.numbers import as_double, require_finite
from gtrs_ext._matrix.maps import is_canonical

INDEX_TYPES = np.dtype(np.int32), np.dtype(np.int64)
BYTES_PER_ROW = 64  # what a prepared matrix, its b and their scratch take beside the entries


def _check_compressed(indptr: Any, indices: Any, stored: int, major: int, minor: int) -> None:
    for label, array in (("indptr", indptr), ("indices", indices)):
        if not (isinstance(array, np.ndarray) and array.ndim == 1 and array.dtype.kind in "iu"):
            raise ValueError(f"its {label} is not a vector of integers")
    if len(indptr) != major + 1 or indptr[0] != 0 or (indptr[1:] < indptr[:-1]).any():
        raise ValueError(f"its indptr must have {major + 1} entries that rise from 0")
    if indptr[-1] > min(len(indices), stored):
        raise ValueError("its indptr points past the end of its indices or data")
    used = indices[: indptr[-1]]
    if used.size and not 0 <= used.min() <= used.max() < minor:
        raise ValueError(f"its indices run from {used.min()} to {used.max()}, not 0 to {minor - 1}")


def _checked_copy(A: Any, name: str) -> Any:
    """A copy in doubles, with two dimensions, built by constructors that check what we do not."""
    shape = A.shape if len(A.shape) == 2 else (1, A.shape[0])
    if A.format == "lil":
        if not len(A.rows) == len(A.data) == shape[0] or [*map(len, A.rows)] != [*map(len, A.data)]:
            raise ValueError("its rows and data differ in length")
        A = A.tocsr()
    elif A.format == "dok":
        A = A.tocoo()
    data = as_double(A.data, name)
    if A.format == "coo":
        coords = A.coords if len(A.shape) == 2 else (np.zeros_like(A.coords[0]), A.coords[0])
        return sp.coo_array((data, coords), shape=shape, copy=True)
    if A.format == "dia":
        return sp.dia_array((data, A.offsets), shape=shape, copy=True)
    if data.ndim != (3 if A.format == "bsr" else 1):
        raise ValueError(f"its data has shape {data.shape}")
    block = data.shape[1:] or (1, 1)
    if 0 in block or shape[0] % block[0] or shape[1] % block[1]:
        raise ValueError(f"its blocks of shape {block} do not tile it")
    major, minor = shape[0] // block[0], shape[1] // block[1]
    if A.format == "csc":
        major, minor = minor, major
    _check_compressed(A.indptr, A.indices, len(data), major, minor)
    stored = A.indptr[-1]
    build = getattr(sp, f"{A.format}_array")
    return build((data[:stored], A.indices[:stored], A.indptr), shape=shape, copy=True)


def _canonical_copy(A: Any) -> Any:
    """None unless A needs no conversion. On a small matrix, SciPy's constructor costs a solve."""
    if type(A) is not sp.csr_array or len(A.shape) != 2:
        return None
    arrays = A.data, A.indices, A.indptr
    if not all(type(array) is np.ndarray and array.ndim == 1 for array in arrays):
        return None
    if not (A.data.dtype == float and A.indices.dtype == A.indptr.dtype in INDEX_TYPES):
        return None
    twin = sp.csr_array.__new__(sp.csr_array)
    vars(twin).update(vars(A), data=A.data.copy(), indices=A.indices.copy(), indptr=A.indptr.copy())
    rows, columns = A.shape
    return twin if is_canonical(rows, columns, twin.data, twin.indices, twin.indptr) else None


def as_csr(A: Any, name: str) -> Any:
    """A finite float64 or complex128 CSR copy, with sorted rows and no duplicates or zeros."""
    if len(A.shape) > 2 or 0 in A.shape:
        raise ValueError(f"{name} must be a matrix with entries, but has shape {A.shape}")
    require_memory(BYTES_PER_ROW * max(A.shape), f"{name}, of shape {A.shape},")
    if (own := _canonical_copy(A)) is None:
        try:
            own = _checked_copy(A, name).tocsr()
        except (ValueError, OverflowError) as error:
            raise ValueError(f"{name} has a broken {A.format} index structure: {error}") from None
        own.sum_duplicates()
        own.eliminate_zeros()
    require_finite(own.data, name)
    return own
