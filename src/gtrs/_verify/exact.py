"""Arrays of rational numbers, on which no operation rounds, overflows or underflows."""

from __future__ import annotations

import math
import sys
from collections.abc import Callable, Sequence
from fractions import Fraction
from typing import Any

import numpy as np

from gtrs._validation.numbers import Array

Extended = Fraction | float  # a float here is always infinite
ZERO, ONE = Fraction(0), Fraction(1)
MANTISSA_BITS = 53
STEP_BITS = 128  # a step length or a multiplier is cut to this, so that numbers stay short
ITERATE_BITS = 512  # and a vector to this, below its largest entry
LARGEST_DENOMINATOR = 2**32  # beyond this, a vector of simple fractions is not simple


class Unproved(Exception):
    """One attempt at a proof failed, and another may succeed."""


class TooLarge(Unproved):
    """A method cannot take a problem of this size. The message is for the user."""


def power(exponent: int) -> Fraction:
    return Fraction(2) ** int(exponent)


def exponent_of(value: Fraction) -> int:
    """log2 |value|, to within one."""
    return value.numerator.bit_length() - value.denominator.bit_length()


def shortened(value: Fraction) -> Fraction:
    unit = power(exponent_of(value) - STEP_BITS)
    return round(value / unit) * unit


def root_above(value: Fraction) -> Fraction:
    """An upper bound on the square root, with STEP_BITS correct bits."""
    unit = power(exponent_of(value) // 2 - STEP_BITS)
    return (math.isqrt(math.ceil(value / unit**2)) + 1) * unit if value else ZERO


def nearest_float(value: Extended) -> float:
    if not -sys.float_info.max <= value <= sys.float_info.max:
        return math.inf if value > 0 else -math.inf
    return float(value)


def float_below(value: Extended) -> float:
    near = nearest_float(value)
    return near if near <= value else math.nextafter(near, -math.inf)


def float_above(value: Extended) -> float:
    return 0.0 - float_below(-value)


class Exact:
    """An array of Python integers, times one positive rational unit."""

    __slots__ = ("integers", "unit")

    def __init__(self, integers: Array, unit: Fraction = ONE) -> None:
        self.integers, self.unit = integers, unit

    @staticmethod
    def zeros(shape: int | tuple[int, int]) -> Exact:
        return Exact(np.zeros(shape, object))

    @staticmethod
    def of(floats: Array) -> Exact:
        if not np.isfinite(floats).all():
            raise Unproved
        mantissas, exponents = np.frexp(floats)
        integers = (mantissas * 2.0**MANTISSA_BITS).astype(np.int64)
        used = integers != 0
        if not used.any():
            return Exact(integers.astype(object))
        # Trailing zero bits are dropped, so that data in small integers stays in small integers.
        trailing = np.where(used, np.frexp((integers & -integers).astype(float))[1] - 1, 0)
        exponents = exponents + trailing - MANTISSA_BITS
        lowest = exponents[used].min()
        shifts = np.where(used, exponents - lowest, 0).astype(object)
        return Exact((integers >> trailing).astype(object) << shifts, power(lowest))

    @staticmethod
    def joined(parts: Sequence[Exact]) -> Exact:
        arrays, unit = _in_one_unit(parts)
        return Exact(np.concatenate(arrays), unit)

    def __len__(self) -> int:
        return len(self.integers)

    def __getitem__(self, places: Any) -> Exact:
        return Exact(self.integers[places], self.unit)

    def __add__(self, other: Exact) -> Exact:
        (first, second), unit = _in_one_unit((self, other))
        return Exact(first + second, unit)

    def __sub__(self, other: Exact) -> Exact:
        (first, second), unit = _in_one_unit((self, other))
        return Exact(first - second, unit)

    def __abs__(self) -> Exact:
        return Exact(abs(self.integers), self.unit)

    def __mul__(self, other: Exact | Fraction) -> Exact:
        if isinstance(other, Exact):
            return Exact(self.integers * other.integers, self.unit * other.unit)
        if other > 0:
            return Exact(self.integers, self.unit * other)
        return Exact(-self.integers, self.unit * -other) if other else Exact(0 * self.integers)

    def transposed(self) -> Exact:
        return Exact(self.integers.T, self.unit)

    def dot(self, other: Exact) -> Fraction:
        return int(self.integers.dot(other.integers)) * self.unit * other.unit

    def sum(self) -> Fraction:
        return int(self.integers.sum()) * self.unit

    def max(self) -> Fraction:
        return int(self.integers.max()) * self.unit

    def any(self) -> bool:
        return bool(np.count_nonzero(self.integers))

    def bits(self) -> int:
        """The length of the longest integer."""
        return int(max(self.integers.max(initial=0), -self.integers.min(initial=0))).bit_length()

    def shortened(self) -> Exact:
        """An approximation, to keep an iterate from growing longer at every step."""
        excess = max(self.bits() - ITERATE_BITS, 0)
        return Exact(self.integers >> excess, self.unit * power(excess)) if excess else self

    def normalised(self) -> tuple[Array, Fraction]:
        """Floats of size about 1, and the power of two that makes them approximate the array."""
        bits, scale = self.bits(), power(exponent_of(self.unit))
        floats = (self.integers / (1 << bits)).astype(float) * float(self.unit / scale)
        return floats, scale * power(bits)

    def floats(self) -> Array:
        """An approximation, which may overflow."""
        floats, scale = self.normalised()
        return np.ldexp(floats, exponent_of(scale))

    def mapped(self, linear: Callable[[Array], Array]) -> Exact:
        """The image under a linear map that computes in floating point."""
        floats, scale = self.normalised()
        return Exact.of(linear(floats)) * scale


def _in_one_unit(parts: Sequence[Exact]) -> tuple[list[Array], Fraction]:
    unit = Fraction(
        math.gcd(*(part.unit.numerator for part in parts)),
        math.lcm(*(part.unit.denominator for part in parts)),
    )
    return [p.integers if p.unit == unit else p.integers * int(p.unit / unit) for p in parts], unit


def simple_fractions(floats: Array, tolerance: float) -> Exact | None:
    """Fractions with one small denominator, each within the tolerance of its float."""
    denominator = 1
    while denominator <= LARGEST_DENOMINATOR and np.isfinite(scaled := floats * denominator).all():
        misses = abs(scaled - np.rint(scaled))
        if misses.max(initial=0) <= tolerance * denominator:
            return Exact.of(np.rint(scaled)) * Fraction(1, denominator)
        worst, limit = Fraction(scaled[misses.argmax()]), 2
        while abs((near := worst.limit_denominator(limit)) - worst) > tolerance * denominator:
            limit *= 4
        denominator *= max(near.denominator, 2)
    return None
