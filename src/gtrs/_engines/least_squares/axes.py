"""The space and the chart of a diagonal problem, which take O(n) time and memory."""

from __future__ import annotations

import math

import numpy as np

from gtrs._engines.least_squares.function import Combination, Stacked
from gtrs._engines.least_squares.spaces import Convex
from gtrs._engines.least_squares.whitening import CURVATURE_LEVEL
from gtrs._validation.numbers import Array
from gtrs_ext._gate.posed import PosedValue
from gtrs_ext._matrix.intake import from_diagonal
from gtrs_ext._matrix.matrix import Explicit


class Axes:
    """A `Span` of some of the n coordinates."""

    def __init__(self, n: int, indices: Array) -> None:
        self.n, self.indices = n, indices

    @property
    def dimension(self) -> int:
        return len(self.indices)

    def slopes(self, at: PosedValue) -> Array:
        return at.gradient[self.indices]

    def step(self, z: Array) -> Array:
        step = np.zeros(self.n)
        step[self.indices] = z
        return step

    def lengths(self, scale: Array) -> Array:
        return scale[self.indices]

    def curvatures(self, function: Combination) -> Array:
        """The curvature along each axis, with 0 where it has cancelled to rounding errors."""
        total, terms = np.zeros((2, self.n))
        for factor, q in function:
            diagonal = q.form.A.diagonal_entries()
            assert diagonal is not None
            total, terms = total + factor * diagonal, terms + abs(factor) * q.posed.sizes
        return np.where(abs(total) > CURVATURE_LEVEL * terms, total, 0.0)[self.indices]

    def split(self, function: Combination) -> Convex | Array:
        values = self.curvatures(function)
        if (values < 0).any():
            return self.step(1.0 * (np.arange(self.dimension) == values.argmin()))
        curved, flat = (Axes(self.n, self.indices[part]) for part in (values > 0, values == 0))
        values = values[values > 0]

        def newton(slopes: Array) -> tuple[Array, float]:
            return curved.step(-slopes / values), float(slopes / values @ slopes)

        return Convex(curved.slopes, newton, flat, lambda x: x - flat.step(x[flat.indices]))

    def chart(self, q0: Stacked, q1: Stacked, weight: float) -> AxesChart:
        return AxesChart(self, q0, q1)

    def weights(self, q0: Stacked, q1: Stacked) -> list[float]:
        return [1.0]


class AxesChart:
    """Each entry of a diagonal is rounded on its own, so this `Chart` resolves every multiplier."""

    def __init__(self, axes: Axes, q0: Stacked, q1: Stacked) -> None:
        self.slopes, self.step = axes.slopes, axes.step
        self.sizes = [axes.lengths(q.posed.sizes) for q in (q0, q1)]
        self.matrices: list[Explicit | None] = [
            from_diagonal(axes.curvatures([(1.0, q)])) for q in (q0, q1)
        ]

    def square(self, index: int, z: Array) -> float:
        return float(self.sizes[index] * z @ z)

    def resolves(self, gamma: float, is_strict: bool = False) -> bool:
        return math.isfinite(gamma)

    def outweighs_noise(self, gamma: float) -> bool:
        """A problem with a noisy operator is never taken as diagonal."""
        return True
