"""Prepares a caller's matrix for the kernels, and gives it back.

A complex vector is seen as the real one that interleaves its real and imaginary parts, so that the
entry a + ib of a matrix becomes the block [[a, -b], [b, a]]. That keeps bands narrow.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from gtrs._validation.numbers import (
    Array,
    as_double,
    holds_complex,
    is_sparse,
    require_finite,
    require_memory,
    triangle_error,
)
from gtrs._validation.sparse import BYTES_PER_ROW, as_csr
from gtrs_ext._matrix.intake import LARGEST_ENTRY, from_csr, from_dense
from gtrs_ext._matrix.matrix import Explicit, Matrix
from gtrs_ext._matrix.operators import Gram, PythonOperator


def as_matrix(A: Any, name: str) -> Any:
    """A finite 2-D array, a canonical CSR copy, or the caller's operator; of any shape."""
    if isinstance(A, LinearOperator):
        require_memory(BYTES_PER_ROW * max(A.shape), f"{name}, of shape {A.shape},")
    elif is_sparse(A):
        return as_csr(A, name)
    else:
        A = as_double(A, name)
        require_finite(A, name)
        A = A.reshape(1, 1) if A.size == 1 and A.ndim < 2 else A
    if len(A.shape) != 2 or 0 in A.shape:
        raise ValueError(
            f"{name} must be a matrix with at least one row and column, but has shape {A.shape}"
        )
    return A


def as_square(A: Any, name: str) -> Any:
    A = as_matrix(A, name)
    if A.shape[0] != A.shape[1]:
        raise ValueError(f"{name} must be square, but has shape {A.shape}")
    return A


def embedded(A: Any) -> Any:
    """The real matrix that acts on interleaved vectors as the explicit A does on complex ones."""
    turn = np.array([[0.0, -1.0], [1.0, 0.0]])
    if is_sparse(A):
        real = sp.kron(A.real, np.eye(2), "csr") + sp.kron(A.imag, turn, "csr")
        return as_csr(real, "the real form of the matrix")
    return np.kron(A.real, np.eye(2)) + np.kron(A.imag, turn)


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
        A = A / 2 + A.T / 2
        matrix = build(as_csr(A, name) if is_sparse(A) else np.ascontiguousarray(A))
    if matrix is None:
        raise ValueError(f"{name} has a row whose entries add up to over {LARGEST_ENTRY:g}")
    return matrix


def checked_product(
    matvec: Callable[[Array], Any], name: str, length: int, takes_complex: bool
) -> Callable[[Array], Array]:
    """`matvec`, made to return a vector of doubles of its argument's kind, or a clear error."""

    def product(v: Array) -> Array:
        if v.dtype.kind == "c" and not takes_complex:
            return product(v.real.copy()) + 1j * product(v.imag.copy())
        try:
            result = matvec(v)
        except ValueError as error:
            # LinearOperator reshapes what the caller's function returned, before we can look.
            if "cannot reshape array" not in str(error):
                raise
            raise ValueError(f"{name} returned a product of the wrong shape: {error}") from error
        array = as_double(result, f"the product that {name} returned")
        if array.size != length:
            raise ValueError(f"{name} returned a product of shape {array.shape}, not ({length},)")
        if array.dtype.kind == "c" and v.dtype.kind != "c":
            raise ValueError(f"{name} returned a complex product, but its dtype is not complex")
        return array.reshape(-1).astype(v.dtype, copy=False)

    return product


def _operator(
    product: Callable[[Array], Array], n: int, name: str, is_complex: bool, sign: float = 0
) -> Matrix:
    if is_complex:
        return PythonOperator(2 * n, lambda v: product(v.view(complex)).view(float), name, sign)
    return PythonOperator(n, product, name, sign)


def prepare(A: Any, name: str, is_complex: bool) -> Matrix:
    """The symmetric part of what `as_square` returned, on real or interleaved vectors."""
    if not isinstance(A, LinearOperator):
        return _explicit(A, name, is_complex)
    n = A.shape[0]
    return _operator(checked_product(A.matvec, name, n, holds_complex(A)), n, name, is_complex)


def prepare_gram(M: Any, sign: float, is_complex: bool) -> Matrix:
    """sign M'M for what `as_matrix` returned, without forming it. Takes an explicit M over."""
    rows, n = M.shape
    if isinstance(M, LinearOperator):
        forward = checked_product(M.matvec, "M", rows, holds_complex(M))
        backward = checked_product(M.rmatvec, "M.rmatvec", n, holds_complex(M))
        name = "M'M (is M.rmatvec the adjoint of M.matvec?)"
        return _operator(lambda v: sign * backward(forward(v)), n, name, is_complex, sign)
    M = embedded(M) if is_complex else M
    with np.errstate(over="ignore"):
        diagonal = np.ascontiguousarray(sign * (M * M).sum(axis=0))
    require_finite(diagonal, "M'M")
    if is_sparse(M):
        forward_arrays, backward_arrays = ((S.data, S.indices, S.indptr) for S in (M, M.T.tocsr()))
    else:
        forward_arrays, backward_arrays = (M, None, None), (M.T.copy(), None, None)
    return Gram(forward_arrays, backward_arrays, M.shape[0], diagonal, sign)


def exported(matrix: Matrix, sparse: bool, is_complex: bool) -> Any:
    """A prepared matrix as a new array, or CSR array if `sparse`; or else as an operator."""
    if not isinstance(matrix, Explicit):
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
