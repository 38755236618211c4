"""A smooth function's quadratic model at one point: its steps, and the second-order test."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

from gtrs._minimize.function import length_of
from gtrs._model.quadratic import Quadratic, paired_forms
from gtrs._solve import Pair
from gtrs._validation.numbers import Array
from gtrs_ext._matrix.matrix import Explicit

# The negative curvature that a solution may have lies between these shares of |H|. Under the first
# it may be rounding in the caller's Hessian; the second keeps a shallow saddle from passing.
CURVATURE_SHARES = (1e-12, 1e-6)
# But nothing is known within this many times the error of H, the margin that `solve` also keeps.
ERROR_MARGIN = 64
# And where that comes to more than this share of |H|, the test would tell nothing.
USELESS_SHARE = 0.1
# The share of that allowance which is added to H before the test.
SHIFT_SHARE = 0.75
# A direction that has most of the lowest curvature leaves a saddle about as fast as the best one.
CURVATURE_RTOL = 0.1
# Up to this size, a product with each unit vector costs no more than a Krylov method's step.
FORMED_OPERATOR_SIZE = 4
# Noisy products may never reach a residual, so their step ends after this many for each variable.
NOISY_ITERATIONS = 2


class Step(NamedTuple):
    vector: Array
    decrease: float  # that the model predicts


class LocalModel:
    """g'p + p'Hp/2. As in a `Solver`, what one radius has cost serves the next."""

    def __init__(self, doubled: Quadratic, g: Array, ball: Quadratic, workers: Any) -> None:
        """`doubled` is twice the model."""
        self._doubled, self._g, self._workers = doubled, g, workers
        self._pair, H = Pair(doubled, ball), paired_forms(doubled, ball)[0].A
        is_formed = isinstance(H, Explicit) or H.n <= FORMED_OPERATOR_SIZE
        self._method = "auto" if is_formed else "subspace"
        self._most_iterations = NOISY_ITERATIONS * H.n if H.coarseness > 1 else None

    def _cauchy_step(self, radius: float) -> Step:
        slope = length_of(self._g)
        unit = -self._g / slope
        curvature = self._doubled(unit) + 2 * slope
        length = slope / curvature if slope < curvature * radius else radius
        return Step(length * unit, length * (slope - length * curvature / 2))

    def step(self, radius: float, residual: float, maxiter: int | None) -> Step:
        """A step with |(H + lambda I) p + g| < residual.

        The function itself judges a step, so a proof of global optimality would be wasted, and on
        an ill-conditioned Hessian it costs far more than the step.
        """
        maxiter = maxiter or self._most_iterations
        found = self._pair.solve(
            -math.inf, radius**2, 0.5, self._method, rtol=0.0, maxiter=maxiter,
            workers=self._workers, sufficient_residual=residual,
        )  # fmt: skip
        if found.x is not None and found.fun < 0:
            return Step(found.x, -found.fun)
        return self._cauchy_step(radius)


class CurvatureTest:
    """Decides whether H has no eigenvalue under -allowance, by a minimisation on the unit ball."""

    def __init__(
        self, form: Quadratic, precision: float, harmless: float, ball: Quadratic, workers: Any
    ) -> None:
        """`form` is p'Hp, and `precision` the error of H as a share of its norm."""
        norm = paired_forms(form, ball)[0].A.norm
        least, most = (share * norm for share in CURVATURE_SHARES)
        wanted, error = min(max(harmless, least), most), ERROR_MARGIN * precision * norm
        self.allowance, self.is_limited_by_error = max(wanted, error), error > wanted
        self.is_nonnegative, self.is_negative = True, False
        if norm == 0:  # H = 0, and no share of its norm is a tolerance
            return
        # The optimum is min(lambda_min + shift, 0). The shift makes a singular minimum definite,
        # which one Lanczos run proves. Within the gap, either the bound shows that lambda_min is at
        # least -allowance, or the point has curvature under -shift.
        shift = SHIFT_SHARE * self.allowance
        slack = self.allowance - shift
        found = Pair(form + shift * ball, ball).solve(
            -math.inf, 1.0, rtol=CURVATURE_RTOL, atol=slack / 2, workers=workers
        )
        is_bounded = found.lower_bound >= -slack
        self.is_nonnegative = is_bounded and error <= max(harmless, USELESS_SHARE * norm)
        self.is_negative = not is_bounded and found.fun < -slack / 4
        if self.is_negative:
            assert found.x is not None
            self._direction, self._curvature = found.x, found.fun - shift * (found.x @ found.x)

    def step(self, g: Array, radius: float) -> Step:
        """Along the negative curvature, downhill."""
        slope = float(g @ self._direction)
        vector = -math.copysign(radius, slope) * self._direction
        return Step(vector, radius * (abs(slope) - radius * self._curvature / 2))
