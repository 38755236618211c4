"""Exact sums and products of doubles, held as Python integers times one power of two."""

from __future__ import annotations

from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np


def embedded(array: np.ndarray) -> np.ndarray:
    """A complex vector or matrix on interleaved real and imaginary parts."""
    if array.dtype.kind != "c":
        return array
    if array.ndim == 1:
        return np.ascontiguousarray(array).view(float)
    real = np.empty((2 * len(array), 2 * array.shape[1]))
    real[::2, ::2] = real[1::2, 1::2] = array.real
    real[1::2, ::2], real[::2, 1::2] = array.imag, -array.imag
    return real


class Dyadic(NamedTuple):
    """integers * 2^exponent: an array, or one number."""

    integers: Any
    exponent: int

    @classmethod
    def of(cls, values: Any) -> Dyadic:
        mantissas, exponents = np.frexp(embedded(np.asarray(values)))
        least = int(exponents.min())
        integers = np.asarray(np.ldexp(mantissas, 53)).astype(np.int64).astype(object)
        return cls(integers << np.asarray(exponents - least).astype(object), least - 53)

    def __add__(self, other: Dyadic) -> Dyadic:
        low, high = (self, other) if self.exponent <= other.exponent else (other, self)
        return Dyadic(low.integers + (high.integers << high.exponent - low.exponent), low.exponent)

    def __mul__(self, other: Dyadic) -> Dyadic:
        return Dyadic(self.integers * other.integers, self.exponent + other.exponent)

    def __matmul__(self, other: Dyadic) -> Dyadic:
        return Dyadic(self.integers.dot(other.integers), self.exponent + other.exponent)

    def fraction(self) -> Fraction:
        return Fraction(self.integers << max(self.exponent, 0), 1 << max(-self.exponent, 0))

    def rounded(self) -> np.ndarray:
        scaled = (self.integers << max(self.exponent, 0)) / (1 << max(-self.exponent, 0))
        return scaled.astype(float)
