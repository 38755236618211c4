"""The bounds of `trust_region`, outside which nothing is evaluated."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from gtrs._validation.inequalities import as_inequalities
from gtrs._validation.numbers import Array


class Box(NamedTuple):
    low: Array
    high: Array

    def clip(self, x: Array) -> Array:
        return np.minimum(np.maximum(x, self.low), self.high)

    def movable(self, x: Array, gradient: Array, margin: float = 0.0) -> Array:
        """The variables that are not pressed against a bound by a slope of over `margin`."""
        is_held = ((x == self.low) & (gradient > margin)) | (
            (x == self.high) & (gradient < -margin)
        )
        return np.flatnonzero(~is_held & (self.low < self.high))

    def steps(self, x: Array, free: Array) -> Box:
        """The bounds on a step from x in some of the variables."""
        return Box((self.low - x)[free], (self.high - x)[free])

    def moved(self, x: Array, step: Array) -> Array:
        """x + step, which is exactly on each bound that the step reaches."""
        reached = np.where(step <= self.low - x, self.low, self.clip(x + step))
        return np.where(step >= self.high - x, self.high, reached)


def as_box(bounds: Any, n: int) -> Box | None:
    """From a `Bounds`, or a pair for each variable as `minimize` takes. None if none is finite."""
    if n == 2 and not hasattr(bounds, "lb") and np.shape(np.array(bounds, object)) == (2, 2):
        bounds = tuple(np.array(bounds, object).T)
    given = as_inequalities(bounds, None, None, n)
    if given is None or not np.isfinite([given.low, given.high]).any():
        return None
    return Box(given.low, given.high)
