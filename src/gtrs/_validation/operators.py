"""Takes operators as SciPy does, and checks each product that they return."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from gtrs._validation.numbers import Array, as_double

_DOUBLE = np.dtype(float)


class Adapted(LinearOperator):
    """A function, or an object with `shape` and `matvec`, as a LinearOperator."""

    def __init__(self, source: Any, shape: Any, dtype: Any) -> None:
        super().__init__(dtype, shape)  # type: ignore[call-arg]
        self.source, self.forward = source, getattr(source, "matvec", source)

    def _matvec(self, v: Array) -> Any:
        return self.forward(v.reshape(-1))

    def _rmatvec(self, u: Array) -> Any:
        if not hasattr(self.source, "rmatvec"):
            raise NotImplementedError
        return self.source.rmatvec(u.reshape(-1))


def as_operator(A: Any, name: str, n: int | None, is_complex: bool) -> Any:
    """A as a LinearOperator if it is any kind of operator, and else None.

    A function is n by n. It is complex if `is_complex`, and so is an object without a dtype.
    """
    if isinstance(A, LinearOperator):
        return A
    dtype = complex if is_complex else float
    if hasattr(A, "shape") and hasattr(A, "matvec"):
        try:
            return Adapted(A, A.shape, dtype if getattr(A, "dtype", None) is None else A.dtype)
        except (TypeError, ValueError) as error:
            raise ValueError(f"{name} is an operator with a bad shape or dtype: {error}") from None
    if not callable(A):
        return None
    if n is None:
        raise TypeError(
            f"{name} is a function, and nothing else gives its size. Wrap it in a "
            "scipy.sparse.linalg.LinearOperator."
        )
    return Adapted(A, (n, n), dtype)


def coarseness_of(A: Any) -> float:
    """The precision of an operator's dtype, as a multiple of a double's."""
    if A.dtype is None or A.dtype.kind not in "fc":
        return 1.0
    return max(float(np.finfo(A.dtype).eps) / float(np.finfo(float).eps), 1.0)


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
        is_plain = type(result) is np.ndarray and result.dtype is v.dtype is _DOUBLE
        if is_plain and result.shape == (length,) and result.flags.carray:
            return result  # type: ignore[no-any-return]
        array = as_double(result, f"the product that {name} returned")
        if array.size != length:
            raise ValueError(f"{name} returned a product of shape {array.shape}, not ({length},)")
        if array.dtype.kind == "c" and v.dtype.kind != "c":
            raise ValueError(f"{name} returned a complex product, but its dtype is not complex")
        return array.reshape(-1).astype(v.dtype, copy=False)

    return product


def real_product(A: Any, name: str, is_complex: bool, adjoint: bool = False) -> Any:
    """The checked product with a LinearOperator, on real or on interleaved vectors."""
    matvec = A.rmatvec if adjoint else A.forward if isinstance(A, Adapted) else A.matvec
    takes_complex = A.dtype is not None and A.dtype.kind == "c"
    product = checked_product(matvec, name, A.shape[adjoint], takes_complex)
    return (lambda v: product(v.ravel().view(complex)).view(float)) if is_complex else product


def guarded_operator(
    shape: tuple[int, int], forward: Callable[[Array], Array], backward: Callable[[Array], Array]
) -> LinearOperator:
    """A caller's real products, for NumPy code that holds several results at once.

    Such a function may take only 1-D vectors, overwrite its argument, or return the same buffer
    every time. So it gets a vector of its own, and its result is copied.
    """

    def guarded(product: Callable[[Array], Array]) -> Callable[[Array], Array]:
        return lambda v: product(v.flatten()).copy()

    return LinearOperator(shape, matvec=guarded(forward), rmatvec=guarded(backward), dtype=float)
