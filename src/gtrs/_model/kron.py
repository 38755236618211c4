"""`kron`: an operator that keeps the factors of its Kronecker products."""

from __future__ import annotations

import numbers
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from gtrs._model.stored import read_state, write_state
from gtrs._validation.matrices import own_matrix
from gtrs._validation.numbers import Array, holds_complex, is_sparse
from gtrs_ext._matrix.intake import LARGEST_ENTRY


class Product(NamedTuple):
    """weight kron(left, right). A factor is a dense or sparse array, or an identity's order."""

    weight: complex
    left: Any
    right: Any

    def times(self, X: Array) -> Array:
        """weight left X right', for each matrix X[..., :, :]. It may return X itself."""
        (p, n), (q, k) = shape_of(self.left), shape_of(self.right)
        left, right = _entries(self.left), _entries(self.right)
        if left * k + right * p <= right * n + left * q:
            X = _on_rows(self.right, _on_columns(self.left, X))
        else:
            X = _on_columns(self.left, _on_rows(self.right, X))
        return X if self.weight == 1 else np.asarray(self.weight * X)


def shape_of(factor: Any) -> tuple[int, int]:
    return (factor, factor) if isinstance(factor, int) else factor.shape


def _entries(factor: Any) -> int:
    return 0 if isinstance(factor, int) else int(factor.size)


def _on_columns(factor: Any, X: Array) -> Any:
    if isinstance(factor, int):
        return X
    if X.ndim == 2:
        return factor @ X
    return _on_rows(factor, X.swapaxes(1, 2)).swapaxes(1, 2)


def _on_rows(factor: Any, X: Array) -> Any:
    if isinstance(factor, int):
        return X
    rows = X.reshape(-1, X.shape[-1])
    image = (factor @ rows.T).T if is_sparse(factor) else rows @ factor.T
    return image.reshape(*X.shape[:-1], factor.shape[0])


def squared_columns(factor: Any) -> Array:
    """The diagonal of factor^H factor."""
    if isinstance(factor, int):
        return np.ones(factor)
    if is_sparse(factor):
        return np.asarray(abs(factor).power(2).sum(axis=0))
    return np.asarray(np.einsum("ij,ij->j", factor.conj(), factor).real)


class Kronecker(LinearOperator):
    """A sum of Kronecker products, whose left factors have one shape, as do their right ones."""

    def __init__(self, *products: Product) -> None:
        (p, n), (q, k) = self._shapes = shape_of(products[0].left), shape_of(products[0].right)
        is_complex = any(np.iscomplexobj(part) for product in products for part in product)
        super().__init__(complex if is_complex else float, (p * q, n * k))  # type: ignore[call-arg]
        self._products = products

    def _times(self, X: Array) -> Array:
        X = X.astype(np.result_type(X, self.dtype), copy=False)
        first, *others = (product.times(X) for product in self._products)
        total = sum(others, first)
        return total.copy() if total is X else total

    def _matvec(self, v: Any) -> Any:
        return self._times(np.asarray(v).reshape(self._shapes[0][1], -1)).reshape(-1)

    def _rmatvec(self, u: Any) -> Any:
        # Conjugating the vectors saves a copy of the factors.
        image = self._flipped._matvec(u.conj() if holds_complex(self) else u)
        return image.conj() if holds_complex(self) else image

    def _matmat(self, V: Any) -> Any:
        V = V.toarray() if is_sparse(V) else np.asarray(V)
        (_, n), (_, k) = self._shapes
        return self._times(V.T.reshape(V.shape[1], n, k)).reshape(V.shape[1], self.shape[0]).T

    @cached_property
    def _flipped(self) -> Kronecker:
        return Kronecker(
            *(Product(w, _transposed(A), _transposed(B)) for w, A, B in self._products)
        )

    def _transpose(self) -> Kronecker:
        return self._flipped

    def _adjoint(self) -> Kronecker:
        if not holds_complex(self):
            return self._flipped
        products = self._flipped._products
        return Kronecker(*(Product(*(part.conjugate() for part in each)) for each in products))

    def __add__(self, other: Any) -> Any:
        if isinstance(other, Kronecker) and other._shapes == self._shapes:
            return Kronecker(*self._products, *other._products)
        return super().__add__(other)

    def __mul__(self, other: Any) -> Any:
        if not isinstance(other, numbers.Complex):
            return super().__mul__(other)
        number = float(other) if isinstance(other, numbers.Real) else complex(other)
        return Kronecker(*(Product(number * w, A, B) for w, A, B in self._products))

    def __rmul__(self, other: Any) -> Any:
        return self * other if isinstance(other, numbers.Complex) else super().__rmul__(other)

    def __truediv__(self, other: Any) -> Any:
        is_number = isinstance(other, numbers.Complex)
        return self * (1 / other) if is_number else super().__truediv__(other)

    def __neg__(self) -> Any:
        return self * -1.0

    def __reduce__(self) -> Any:
        """Pickle by the public function, since this class has no public name."""
        products = [(w, _packed(A), _packed(B)) for w, A, B in self._products]
        return kron, (1, 1), write_state({"products": products})

    def __setstate__(self, state: dict[str, Any]) -> None:
        stored = read_state(state)["products"]
        products = (Product(w, _unpacked(A), _unpacked(B)) for w, A, B in stored)
        Kronecker.__init__(self, *products)


def _transposed(factor: Any) -> Any:
    return factor if isinstance(factor, int) else factor.T


def _packed(factor: Any) -> Any:
    """The factor without SciPy's sparse classes, whose pickles SciPy may change."""
    if not is_sparse(factor):
        return factor
    factor = factor.tocsr()
    return factor.data, factor.indices, factor.indptr, factor.shape


def _unpacked(stored: Any) -> Any:
    return sp.csr_array(stored[:3], shape=stored[3]) if isinstance(stored, tuple) else stored


def known_columns(M: Any, is_complex: bool) -> Array | None:
    """The diagonal of M'M on real or interleaved vectors, if the operator's factors tell it."""
    if not isinstance(M, Kronecker) or len(M._products) > 1:
        return None
    weight, left, right = M._products[0]
    with np.errstate(all="ignore"):
        columns = np.outer(np.abs(weight) ** 2 * squared_columns(left), squared_columns(right))
    is_in_range = 1 / LARGEST_ENTRY < columns.max() < LARGEST_ENTRY
    return columns.repeat(1 + is_complex) if is_in_range else None


def _factor(A: Any, name: str) -> tuple[Any, Any, float]:
    """(weight, factor, largest entry). The weight is 1 but for a multiple of the identity."""
    if callable(A) or hasattr(A, "matvec"):
        raise TypeError(f"{name} must be an array or a sparse matrix, not a {type(A).__name__}")
    A, largest = own_matrix(A, name)
    if A.shape[0] == A.shape[1] and ((diagonal := A.diagonal()) == diagonal[0]).all():
        nonzeros = np.count_nonzero(A.data if is_sparse(A) else A)
        if nonzeros == np.count_nonzero(diagonal):
            return diagonal[0].item(), len(diagonal), largest
    return 1.0, A, largest


def kron(A: Any, B: Any) -> LinearOperator:
    """An operator equal to ``numpy.kron(A, B)``, which is never formed.

    It takes a matrix ``W``, flattened by rows, to ``A @ W @ B.T``. So ``kron(X, eye(k))`` is
    ``X @ W`` for a ``W`` of k columns. A solve diagonalises the factors where that pays.

    Parameters
    ----------
    A, B : array_like or sparse matrix
        Real or complex, and of any shape. They are copied. An identity costs nothing in a product.

    Returns
    -------
    LinearOperator
        It pickles. Its transpose, adjoint and multiples keep the factors, and so does a sum such as
        ``kron(A, eye(k)) + kron(eye(n), B)``.

    Examples
    --------
    The least ``|XW - Y|`` over the matrices ``W`` whose Frobenius norm is at most 1:

    >>> import numpy as np
    >>> import gtrs
    >>> X, Y = np.array([[1, 1], [1, -1], [0, 0]]), np.array([[3, 4], [3, 4], [1, 1]])
    >>> misfit = gtrs.Quadratic.squared_norm(gtrs.kron(X, np.eye(2)), Y.ravel())
    >>> r = gtrs.solve(misfit, gtrs.Quadratic.squared_norm(), ub=1)
    >>> r.x.reshape(2, 2)[0].round(9), r.route
    (array([0.6, 0.8]), ('kronecker',))
    """
    (a, left, left_size), (b, right, right_size) = _factor(A, "A"), _factor(B, "B")
    if not left_size * right_size < LARGEST_ENTRY:
        raise ValueError(
            f"A holds {left_size:g} and B holds {right_size:g}, but the products of their entries "
            f"must be under {LARGEST_ENTRY:g}"
        )
    return Kronecker(Product(a * b, left, right))
