"""A matrix of floats, and its exact product with an array of rationals.

A sparse product is computed in Python's integers. A dense one is cut into digits so short that
BLAS multiplies them without error, after Ozaki, Ogita, Oishi and Rump.
"""

from __future__ import annotations

import math
from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from gtrs._validation.memory import memory_limit
from gtrs._validation.numbers import Array, is_sparse
from gtrs._verify.exact import Exact, TooLarge, power

DIGIT_BITS = 16
LONGEST_DENSE_ROW = 2 ** (53 - 2 * DIGIT_BITS)  # so many products of digits still add up exactly
CARRY_DIGITS = 4  # an int64 spills into no more than these
DENSE_SHARE = 0.1  # a matrix with this share of nonzeros is held as an array
FEW_PRODUCTS = 4000  # up to this many, cutting into digits costs more than it saves
BYTES_PER_INTEGER = 200  # an entry, its product and the arrays that point to them
MEMORY_SHARE = 0.5  # one step of a proof may take this share of the process's memory limit


def require_room(size: float, subject: str) -> None:
    if size > MEMORY_SHARE * memory_limit():
        raise TooLarge(f"{subject} would not fit in memory: it needs {size / 2**30:.3g} GiB")


def as_array(A: Any) -> Array:
    array: Array = A.toarray() if is_sparse(A) else A
    return array


def _without_zeros(A: Any) -> Any:
    copy = sp.csr_array(A, copy=True)
    copy.eliminate_zeros()
    return copy


class Matrix:
    """It never writes to the floats, which it may share with the caller's Quadratic."""

    def __init__(self, A: Any) -> None:
        self.shape: tuple[int, int] = A.shape
        self.count = int(np.count_nonzero(A.data if is_sparse(A) else A))
        is_dense = self.count > DENSE_SHARE * math.prod(A.shape)
        self.is_dense = is_dense and max(A.shape) <= LONGEST_DENSE_ROW
        self.floats: Any = as_array(A) if self.is_dense else _without_zeros(A)

    @staticmethod
    def diagonal(entries: Array) -> Matrix:
        return Matrix(sp.diags_array(entries, format="csr"))

    @cached_property
    def T(self) -> Matrix:
        return Matrix(self.floats.T)

    @cached_property
    def largest(self) -> float:
        return float(abs(self.floats if self.is_dense else self.floats.data).max(initial=0))

    @cached_property
    def row_counts(self) -> Array:
        A = self.floats
        counts: Array = np.count_nonzero(A, axis=1) if self.is_dense else np.diff(A.indptr)
        return counts

    @cached_property
    def is_diagonal(self) -> bool:
        return bool(np.count_nonzero(self.floats.diagonal()) == self.count)

    @cached_property
    def normalised(self) -> tuple[Any, Fraction]:
        """The floats over a power of two that brings them under 1, and that power."""
        exponent = math.frexp(self.largest)[1]
        if self.is_dense:
            return np.ldexp(self.floats, -exponent), power(exponent)
        A = self.floats.copy()
        A.data = np.ldexp(A.data, -exponent)
        return A, power(exponent)

    @cached_property
    def _entries(self) -> Exact:
        require_room(BYTES_PER_INTEGER * self.count, "an exact copy of the data")
        return Exact.of(self.floats if self.is_dense else self.floats.data)

    @cached_property
    def _digits(self) -> tuple[list[Array], Fraction]:
        """Matrices of digits from the lowest up, and the unit of the lowest."""
        digits: list[Array] = []
        rest, level = self.floats, math.frexp(self.largest)[1]
        while rest.any():
            require_room(4 * (len(digits) + 8) * rest.size, "an exact copy of the data")
            level -= DIGIT_BITS
            digit = np.trunc(np.ldexp(rest, -level))
            rest = rest - np.ldexp(digit, level)
            digits.append(digit.astype(np.float32))
        return digits[::-1], power(level)

    def __matmul__(self, v: Exact) -> Exact:
        shape = (self.shape[0], *v.integers.shape[1:])
        if self.is_dense and self.shape[0] * v.integers.size > FEW_PRODUCTS:
            digits, unit = self._digits
            return Exact(_digit_product(digits, v).reshape(shape), unit * v.unit)
        entries = self._entries
        if self.is_dense:
            return Exact(entries.integers @ v.integers, entries.unit * v.unit)
        sums, filled = np.zeros(shape, object), self.row_counts > 0
        if self.count:
            products = (entries.integers * v.integers[self.floats.indices].T).T
            sums[filled] = np.add.reduceat(products, self.floats.indptr[:-1][filled])
        return Exact(sums, entries.unit * v.unit)


def _digit_product(digits: list[Array], v: Exact) -> Array:
    """The integers of the product, by rows."""
    length = v.bits() // DIGIT_BITS + 1
    data = b"".join(k.to_bytes(2 * length, "little", signed=True) for k in v.integers.flat)
    right = np.frombuffer(data, "<u2").reshape(-1, length).astype(float)
    right[:, -1] = np.frombuffer(data, "<i2")[length - 1 :: length]  # the top digit has the sign
    right = right.reshape(len(v), -1)

    count, total = len(digits[0]) * (v.integers.size // len(v)), len(digits) + length + CARRY_DIGITS
    sums = np.zeros((total, count), np.int64)
    for place, digit in enumerate(digits):
        product = digit.astype(float) @ right
        sums[place : place + length] += product.reshape(count, length).T.astype(np.int64)
    for place in range(total - 1):
        sums[place + 1] += sums[place] >> DIGIT_BITS
    data, size = sums.T.astype("<u2").tobytes(), 2 * total
    starts = range(0, len(data), size)
    integers = (int.from_bytes(data[k : k + size], "little", signed=True) for k in starts)
    return np.fromiter(integers, object, count)
