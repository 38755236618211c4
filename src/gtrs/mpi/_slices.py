"""Checks one rank's part of the input, without communication, and makes products of PETSc's."""

from __future__ import annotations

import sys
from contextlib import ExitStack
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator

from gtrs._validation.numbers import Array, as_double, holds_complex, require_finite
from gtrs._validation.operators import Adapted, as_operator, checked_product
from gtrs._validation.vectors import interleaved


class Sizes(NamedTuple):
    """In the caller's variables, which may be complex."""

    local: int
    whole: int
    is_complex: bool


def is_petsc(value: Any, *kinds: str) -> bool:
    """Nobody can hold one of PETSc's objects without having imported it."""
    PETSc = sys.modules.get("petsc4py.PETSc")
    return PETSc is not None and isinstance(value, tuple(getattr(PETSc, kind) for kind in kinds))


def petsc_dtype() -> np.dtype[Any]:
    dtype: np.dtype[Any] = np.dtype(sys.modules["petsc4py.PETSc"].ScalarType)
    return dtype


def as_slice(value: Any, name: str) -> Array | None:
    """A finite vector, which may be empty; or None for None."""
    if value is None:
        return None
    if is_petsc(value, "Vec"):
        if not value:
            raise ValueError(f"{name} is a PETSc Vec that is not created, or is destroyed")
        value = value.getArray(readonly=True).copy()
    array = as_double(value, name)
    if array.ndim != 1:
        raise ValueError(
            f"{name} must be this rank's slice of a vector, but has shape {array.shape}"
        )
    require_finite(array, name)
    return array


def local_size(slices: dict[str, Array | None], matrices: tuple[Any, ...]) -> int:
    lengths = {name: len(array) for name, array in slices.items() if array is not None}
    if len(set(lengths.values())) > 1:
        raise ValueError(f"a rank's slices must have one length, but have {lengths}")
    if lengths:
        return max(lengths.values())
    for A in matrices:
        if is_petsc(A, "Mat") and A:
            return int(A.getLocalSize()[0])
        if hasattr(A, "matvec") and hasattr(A, "shape"):
            return int(A.shape[0])
    raise TypeError("nothing gives the size of this rank's slice. Pass zeros for b0, not None.")


def real_slice(array: Array | None, name: str, sizes: Sizes) -> Array | None:
    if holds_complex(array) and not sizes.is_complex:
        raise ValueError(f"{name} is complex, but the problem is real")
    return None if array is None else interleaved(array, sizes.is_complex)


class PetscProduct:
    """The product with a Mat, the application of a PC, or the solve of a KSP, on NumPy slices."""

    def __init__(self, source: Any, name: str, cleanup: ExitStack) -> None:
        if not source:
            raise ValueError(f"{name} is a PETSc object that is not created, or is destroyed")
        if is_petsc(source, "Mat"):
            self.matrix, self.apply = source, source.mult
        else:
            self.matrix = source.getOperators()[1]
            self.apply = source.apply if is_petsc(source, "PC") else source.solve
        if not self.matrix.getType():
            raise ValueError(f"{name} has no matrix yet. Assemble one, or call setOperators.")
        self.shape, self.dtype = self.matrix.getLocalSize(), petsc_dtype()
        self.cleanup = cleanup
        self.vectors: tuple[Any, ...] = ()

    def matvec(self, v: Array) -> Array:
        if not self.vectors:  # making them is collective, as a product is
            self.vectors = self.matrix.createVecs()
            for vector in self.vectors:
                self.cleanup.callback(vector.destroy)
        source, target = self.vectors
        source.setArray(v)
        self.apply(source, target)
        product: Array = target.getArray(readonly=True).copy()
        return product


def as_local_operator(A: Any, name: str, sizes: Sizes, cleanup: ExitStack) -> LinearOperator:
    """A as a function from this rank's slice of a vector to its slice of the product."""
    if is_petsc(A, "Mat", "PC", "KSP"):
        A = PetscProduct(A, name, cleanup)
        whole = A.matrix.getSize()
        if name in ("A0", "A1") and whole != (sizes.whole, sizes.whole):
            raise ValueError(
                f"{name} has shape {whole}, but the ranks' slices have {sizes.whole} entries in "
                "all. It must be on the same ranks as comm."
            )
    operator: LinearOperator | None = as_operator(A, name, sizes.local, sizes.is_complex)
    if operator is None:
        raise TypeError(
            f"{name} must be a PETSc object, or a function from this rank's slice of a vector to "
            f"its slice of the product, not {type(A).__name__}"
        )
    if operator.shape != (sizes.local, sizes.local):
        raise ValueError(
            f"{name} has the local shape {operator.shape}, but this rank's slice has "
            f"{sizes.local} entries"
        )
    if holds_complex(operator) and not sizes.is_complex:
        raise ValueError(f"{name} is complex, but the problem is real. Pass a complex b0.")
    return operator


def in_step(operator: LinearOperator, name: str, complex_ranks: list[bool]) -> LinearOperator:
    """The operator, made to be called as often as those of the other ranks.

    One with a real dtype gets a complex vector's real and imaginary parts in two calls. If any
    rank's does, then a complex one must too, or the ranks' messages would not pair up.
    """
    if all(complex_ranks) or not holds_complex(operator):
        return operator
    product = checked_product(
        lambda v: operator.matvec(v.real.copy()), name, operator.shape[0], takes_complex=True
    )

    def by_parts(v: Array) -> Array:
        first = product(v).copy()  # the operator may return the same buffer each time
        return first + 1j * product(v.imag.astype(complex))

    return Adapted(by_parts, operator.shape, operator.dtype)
