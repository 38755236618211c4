"""Arrays in twice the working precision, with the size of the terms that they came from."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from gtrs._validation.numbers import Array
from gtrs_ext._gate.gate import EPS
from gtrs_ext._matrix.maps import ExplicitMap
from gtrs_ext._matrix.twofold import twofold_product, twofold_sum

# Both are relative to the terms of a sum.
DATA_ROUNDING = 4 * EPS  # what the last bits of the caller's data could make of a zero
TWOFOLD_ROUNDING = 2.0**-90  # what the arithmetic here could make of one


class Twofold(NamedTuple):
    """high + low, where `high` is the nearest double."""

    high: Array
    low: Array
    terms: Array

    def at(self, index: Any) -> Twofold:
        return Twofold(self.high[index], self.low[index], self.terms[index])

    def transposed(self) -> Twofold:
        return Twofold(self.high.T, self.low.T, self.terms.T)

    def plus(self, other: Twofold) -> Twofold:
        high, low = twofold_sum(self.high, self.low, other.high, other.low)
        return Twofold(high, low, self.terms + other.terms)

    def flushed(self, level: Any) -> Twofold:
        """With zeros in place of entries that are at most `level` times their terms."""
        kept = abs(self.high) > level * self.terms
        return Twofold(self.high * kept, self.low * kept, self.terms)


def exact(array: Array) -> Twofold:
    return Twofold(array, np.zeros(array.shape), abs(array))


def product(M: Any, X: Twofold, plus: Twofold | None = None) -> Twofold:
    """M X + plus, for an array, an Explicit or an ExplicitMap. X's own terms are not counted."""
    if isinstance(M, np.ndarray):
        M = ExplicitMap(np.ascontiguousarray(M))
    if plus is None:
        return Twofold(*twofold_product(M, X.high, X.low, 0.0, 0.0))
    high, low, terms = twofold_product(M, X.high, X.low, plus.high, plus.low)
    return Twofold(high, low, terms + plus.terms)


def dot(x: Twofold, y: Twofold) -> Twofold:
    """x'y as a single entry, with y's terms counted."""
    high, low, _ = product(x.high[None], y, exact(np.array([x.low @ y.high])))
    return Twofold(high, low, np.array([abs(x.high) @ y.terms]))
