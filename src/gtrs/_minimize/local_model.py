"""A smooth function's quadratic model at one point: its steps, and the second-order test."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from gtrs._model.quadratic import Quadratic, named_quadratic, paired_forms
from gtrs._model.result import Result
from gtrs._solve import Pair
from gtrs._validation.numbers import Array

# The negative curvature that a solution may have lies between these shares of |H|. Under the first
# it may be rounding in the caller's Hessian; the second keeps a shallow saddle from passing.
CURVATURE_SHARES = (1e-12, 1e-6)
# A direction that has most of the lowest curvature leaves a saddle about as fast as the best one.
CURVATURE_RTOL = 0.1


def length_of(v: Array) -> float:
    """|v|, without overflow or underflow in the squares."""
    top = float(np.abs(v).max())
    return top * float(np.linalg.norm(v / top)) if 0 < top < math.inf else top


class Step(NamedTuple):
    vector: Array
    decrease: float  # that the model predicts


class LocalModel:
    """g'p + p'Hp/2, prepared once for every radius that is tried at a point."""

    def __init__(self, H: Any, g: Array, name: str, ball: Quadratic, workers: Any) -> None:
        self.g, self.ball, self.workers = g, ball, workers
        self.doubled = named_quadratic(H, g, (name, "jac"))
        form, _, is_complex = paired_forms(self.doubled, ball)
        if is_complex:
            raise ValueError(f"{name} must be real, but is complex")
        self.pair = Pair(self.doubled, ball)
        self.norm: float = form.A.norm

    def minimise(self, radius: float, **options: Any) -> Result:
        return self.pair.solve(-math.inf, radius**2, 0.5, workers=self.workers, **options)

    def cauchy_step(self, radius: float) -> Step:
        slope = length_of(self.g)
        unit = -self.g / slope
        curvature = self.doubled(unit) + 2 * slope
        length = slope / curvature if slope < curvature * radius else radius
        return Step(length * unit, length * (slope - length * curvature / 2))

    def step(self, radius: float, residual: float, maxiter: int | None) -> Step:
        """A step with |(H + lambda I) p + g| < residual |g|.

        The function itself judges a step, so a proof of global optimality would be wasted, and on
        an ill-conditioned Hessian it costs far more than the step.
        """
        enough = residual * length_of(self.g)
        found = self.minimise(radius, rtol=0.0, maxiter=maxiter, sufficient_residual=enough)
        return Step(found.x, -found.fun) if found.fun < 0 else self.cauchy_step(radius)


class Curvature:
    """Decides whether H has no eigenvalue under -allowance, by minimising p'Hp on the unit ball."""

    def __init__(self, level: LocalModel, allowance: float) -> None:
        """`level` is the model without its gradient."""
        self.is_nonnegative, self.is_negative = True, False
        if level.norm == 0:  # H = 0, and no share of its norm is a tolerance
            return
        least, most = (share * level.norm for share in CURVATURE_SHARES)
        allowance = min(max(allowance, least), most)
        # The optimum is min(lambda_min, 0) / 2. Within this gap, either the bound proves
        # lambda_min >= -allowance, or the point has curvature under -allowance / 3.
        self.found = level.minimise(1.0, rtol=CURVATURE_RTOL, atol=allowance / 4)
        self.is_nonnegative = self.found.lower_bound >= -allowance / 2
        self.is_negative = not self.is_nonnegative and self.found.fun < -allowance / 8

    def step(self, g: Array, radius: float) -> Step:
        """Along the negative curvature, downhill."""
        slope = float(g @ self.found.x)
        vector = -math.copysign(radius, slope) * self.found.x
        return Step(vector, radius * (abs(slope) - radius * self.found.fun))
