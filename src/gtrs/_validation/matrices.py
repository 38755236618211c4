"""Prepares a caller's matrix for the kernels, and gives it back.

A complex vector is seen as the real one that interleaves its real and imaginary parts, so that the
entry a + ib of a matrix becomes the block [[a, -b], [b, a]]. That keeps bands narrow.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from gtrs._validation.memory import require_memory
from gtrs._validation.numbers import (
    as_double,
    holds_complex,
    is_sparse,
    require_finite,
    triangle_error,
)
from gtrs._validation.operators import as_operator, coarseness_of, real_product
from gtrs._validation.sparse import BYTES_PER_ROW, as_csr
from gtrs._validation.vectors import as_vector
from gtrs_ext._linalg.long_rows import measured_copy
from gtrs_ext._matrix.forming import ComplexMap
from gtrs_ext._matrix.intake import LARGEST_ENTRY, from_csr, from_dense, is_plain_vector, plain_copy
from gtrs_ext._matrix.maps import ExplicitMap, embedded_array
from gtrs_ext._matrix.matrix import Explicit, Matrix
from gtrs_ext._matrix.operators import PythonOperator

SINGLE = np.dtype(np.float32), np.dtype(np.complex64)


def _checked_matrix(A: Any, name: str, n: int | None, is_complex: bool) -> Any:
    """`as_matrix`, but for the check that a dense one is finite."""
    if is_sparse(A):
        return as_csr(A, name)
    if type(A) is not np.ndarray and (operator := as_operator(A, name, n, is_complex)) is not None:
        A = operator
        require_memory(BYTES_PER_ROW * max(A.shape), f"{name}, of shape {A.shape},")
    else:
        A = as_double(A, name)
        A = A.reshape(1, 1) if A.size == 1 and A.ndim < 2 else A
    if len(A.shape) != 2 or 0 in A.shape:
        raise ValueError(
            f"{name} must be a matrix with at least one row and column, but has shape {A.shape}"
        )
    return A


def as_matrix(A: Any, name: str, n: int | None = None, is_complex: bool = False) -> Any:
    """A finite 2-D array, a canonical CSR copy, or a LinearOperator; of any shape.

    A plain function is taken to be n by n, and complex if `is_complex`.
    """
    A = _checked_matrix(A, name, n, is_complex)
    if isinstance(A, np.ndarray):
        require_finite(A, name)
    return A


def _is_packed(A: Any) -> bool:
    return bool(A.size and A.flags.c_contiguous and A.flags.aligned)


def own_matrix(A: Any, name: str) -> tuple[Any, float]:
    """`as_matrix` in memory that the caller does not hold, and its largest entry if it has any."""
    if (plain := plain_copy(A)) is not None:
        return plain
    if type(A) is np.ndarray and A.dtype in SINGLE and A.ndim == 2 and _is_packed(A):
        require_memory(2 * A.nbytes, f"{name}, of shape {A.shape},")
        copy, largest = measured_copy(A.view(np.float32))
        M = copy.view(complex if holds_complex(A) else float)
        return M, largest if largest < LARGEST_ENTRY else require_finite(M, name)
    M = _checked_matrix(A, name, None, False)
    if isinstance(M, np.ndarray):
        is_converted = type(A) is np.ndarray and not np.may_share_memory(M, A)
        if is_converted:
            return M, require_finite(M, name)
        copy, largest = measured_copy(M.view(float))
        return copy.view(M.dtype), largest if largest < LARGEST_ENTRY else require_finite(M, name)
    return M, require_finite(M.data, name) if is_sparse(M) else 0.0


def as_square(A: Any, name: str, n: int | None = None, is_complex: bool = False) -> Any:
    A = as_matrix(A, name, n, is_complex)
    if A.shape[0] != A.shape[1]:
        raise ValueError(f"{name} must be square, but has shape {A.shape}")
    return A


def as_weight(weight: Any, rows: int | None, is_complex: bool) -> Any:
    """A real vector or a square matrix of this order, in memory that the caller does not hold."""
    if is_plain_vector(weight, rows or -1):
        return weight.copy()
    if not (is_sparse(weight) or callable(weight) or hasattr(weight, "matvec")):
        weight = as_double(weight, "weight").copy()
    shape = getattr(weight, "shape", (0, 0))
    if len(shape) < 2 or (shape[0] != shape[1] and 1 in shape):
        weight = as_vector(weight, "weight", rows)
        if holds_complex(weight) and weight.imag.any():
            raise ValueError("weight must be real if it is a vector, but is complex")
        return weight.real.copy()
    weight = as_square(weight, "weight", rows, is_complex)
    if weight.shape[0] != (rows or weight.shape[0]):
        raise ValueError(
            f"weight must have shape {(rows,)} or {(rows, rows)}, but has shape {weight.shape}"
        )
    return weight


def embedded(A: Any) -> Any:
    """The real matrix that acts on interleaved vectors as the explicit A does on complex ones."""
    if not is_sparse(A):
        return embedded_array(A)
    times_i = np.array([[0.0, -1.0], [1.0, 0.0]])
    real = sp.kron(A.real, np.eye(2), "csr") + sp.kron(A.imag, times_i, "csr")
    return as_csr(real, "the real form of the matrix")


def explicit_map(M: Any, is_complex: bool) -> ExplicitMap:
    """For an array or a canonical CSR array, on real or interleaved vectors."""
    if isinstance(M, np.ndarray) and holds_complex(M):
        return ComplexMap(M)
    return ExplicitMap(embedded(M) if is_complex else M)


def _refuse_triangle(A: Any, name: str) -> None:
    if is_sparse(A):
        upper, lower = sp.triu(A, 1).nnz > 0, sp.tril(A, -1).nnz > 0
    else:
        upper, lower = bool(np.triu(A, 1).any()), bool(np.tril(A, -1).any())
    if upper != lower:
        raise triangle_error(name, upper)


def plain_csr(A: Any) -> Explicit | None:
    """The kernels' form of sparse input that needs no conversion. A symmetric CSC is its CSR."""
    if getattr(A, "format", None) not in ("csr", "csc") or not is_sparse(A):
        return None
    n = A.shape[0]
    return from_csr(n, A.data, A.indices, A.indptr) if A.shape == (n, n) else None


def _explicit(A: Any, name: str, is_complex: bool) -> Explicit:
    build = plain_csr if is_sparse(A) else from_dense
    matrix = None if is_complex else build(A)
    if matrix is None:
        _refuse_triangle(A, name)
        A = embedded(A) if is_complex else A
        matrix = build(A) if is_complex else None
    if matrix is None:
        A = A / 2 + A.T / 2
        matrix = build(as_csr(A, name) if is_sparse(A) else np.ascontiguousarray(A))
    if matrix is None:
        raise ValueError(f"{name} has a row whose entries add up to over {LARGEST_ENTRY:g}")
    return matrix


def prepare(A: Any, name: str, is_complex: bool) -> Matrix:
    """The symmetric part of what `as_square` returned, on real or interleaved vectors."""
    if not isinstance(A, LinearOperator):
        return _explicit(A, name, is_complex)
    size = A.shape[0] * (1 + is_complex)
    return PythonOperator(size, real_product(A, name, is_complex), name, coarseness_of(A), given=A)


def exported(matrix: Matrix, sparse: bool | None, is_complex: bool) -> Any:
    """A new array, or CSR array if `sparse`; an operator if that is None or it has no entries."""
    if sparse is None or not isinstance(matrix, Explicit):
        n, dtype = (matrix.n // 2, complex) if is_complex else (matrix.n, float)

        def matvec(v: Any) -> Any:
            if np.iscomplexobj(v) and not is_complex:
                return matvec(v.real) + 1j * matvec(v.imag)
            return matrix.times(np.ascontiguousarray(v.ravel(), dtype).view(float)).view(dtype)

        return LinearOperator((n, n), matvec=matvec, rmatvec=matvec, dtype=dtype)
    A: Any
    if not sparse:
        A = matrix.toarray()
    elif matrix.is_diagonal:
        A = sp.diags_array(matrix.arrays()[0], format="csr")
    else:
        arrays: Any = matrix.arrays()
        A = sp.csr_array(arrays if len(arrays) == 3 else arrays[0], shape=(matrix.n, matrix.n))
    return A[::2, ::2] + 1j * A[1::2, ::2] if is_complex else A
