"""A smooth function's quadratic model at one point: its steps, and the second-order test."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from gtrs._inequalities.function import Function
from gtrs._minimize.box import Box
from gtrs._minimize.function import length_of
from gtrs._model.quadratic import Quadratic, paired_forms, quadratic_of
from gtrs._solve import prepared
from gtrs._validation.numbers import Array
from gtrs_ext._gate.gate import ROUNDING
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
MOST_FACES = 12  # with bounds, a step is the best point after this many iterations
# A projected gradient step must gain at least this share of what its slope promises.
CAUCHY_SHARE = 0.01


class Step(NamedTuple):
    vector: Array
    decrease: float  # that the model predicts


class Face(NamedTuple):
    """The variables, out of n, that may move, and the bounds on their step."""

    n: int
    free: Array
    box: Box

    def restricted(self, q: Quadratic) -> Quadratic:
        form = paired_forms(q, q)[0]
        return quadratic_of(Function(form).on_face(self.free, np.zeros(self.n)))

    def padded(self, v: Array) -> Array:
        whole = np.zeros(self.n)
        whole[self.free] = v
        return whole

    def bounds(self, radius: float = math.inf) -> tuple[Array, Array] | None:
        """None if no step of this length can reach one."""
        return None if min(-self.box.low.max(), self.box.high.min()) >= radius else (*self.box,)


class LocalModel:
    """g'p + p'Hp/2. As in a `Solver`, what one radius has cost serves the next."""

    def __init__(
        self, doubled: Quadratic, g: Array, ball: Quadratic, workers: Any, face: Face | None
    ) -> None:
        """`doubled` is twice the model."""
        if face is not None:
            doubled, g = face.restricted(doubled), g[face.free]
        self._doubled, self._g, self._workers, self._face = doubled, g, workers, face
        self._bounds = None if face is None else face.bounds()
        self._pair = prepared(doubled, ball, None, self._bounds, None, None)
        H = paired_forms(doubled, ball)[0].A
        is_formed = isinstance(H, Explicit) or H.n <= FORMED_OPERATOR_SIZE
        self._method = "auto" if is_formed else "subspace"
        self._most_iterations = NOISY_ITERATIONS * H.n if H.coarseness > 1 else None

    def _cauchy_step(self, radius: float) -> Step:
        slope = length_of(self._g)
        unit = -self._g / slope
        curvature = self._doubled(unit) + 2 * slope
        length = slope / curvature if slope < curvature * radius else radius
        if self._face is None:
            return Step(length * unit, length * (slope - length * curvature / 2))
        while True:
            vector, length = self._face.box.clip(length * unit), length / 2
            decrease = -self._doubled(vector) / 2
            if not decrease < -CAUCHY_SHARE * (self._g @ vector):
                return Step(vector, decrease)

    def step(self, radius: float, residual: float, maxiter: int | None) -> Step:
        """A step with |(H + lambda I) p + g| < residual.

        The function itself judges a step, so a proof of global optimality would be wasted, and on
        an ill-conditioned Hessian it costs far more than the step.
        """
        limits: dict[str, Any] = {"maxiter": maxiter or self._most_iterations}
        if self._bounds is not None:
            limits = {"maxiter": MOST_FACES, "subproblem_maxiter": limits["maxiter"]}
        found = self._pair.solve(
            -math.inf, radius**2, 0.5, self._method, rtol=0.0, workers=self._workers,
            sufficient_residual=residual, **limits,
        )  # fmt: skip
        steps = [Step(found.x, -found.fun)] if found.x is not None and found.fun < 0 else []
        if self._bounds is not None or not steps:
            steps.append(self._cauchy_step(radius))
        best = max(steps, key=lambda step: step.decrease)
        return best if self._face is None else best._replace(vector=self._face.padded(best.vector))


class CurvatureTest:
    """Decides whether H has no eigenvalue under -allowance, by a minimisation on the unit ball.

    With bounds, that is asked of the variables that are off them. Those that merely touch one join
    the search for negative curvature, but not the proof, which for a cone is NP-hard.
    """

    def __init__(
        self,
        form: Quadratic,
        precision: float,
        harmless: float,
        ball: Quadratic,
        workers: Any,
        face: Face | None,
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
        shifted, self._face = form + shift * ball, face
        for part in [None] if face is None else _parts_to_test(face):
            q = shifted if part is None else part.restricted(shifted)
            bounds = None if part is None else part.bounds()
            found = prepared(q, ball, None, bounds, None, None).solve(
                -math.inf, 1.0, rtol=CURVATURE_RTOL, atol=slack / 2, workers=workers
            )
            is_bounded = found.lower_bound >= -slack
            self.is_negative = not is_bounded and found.fun < -slack / 4
            if self.is_negative:
                assert found.x is not None
                self._direction = found.x if part is None else part.padded(found.x)
                self._curvature = found.fun - shift * (found.x @ found.x)
            self.is_nonnegative &= is_bounded or (bounds is not None and not self.is_negative)
            if self.is_negative:
                break
        self.is_nonnegative &= error <= max(harmless, USELESS_SHARE * norm)

    def step(self, g: Array, radius: float) -> Step:
        """Step along the negative curvature, the way that gains more before it meets a bound."""
        slope, steps = float(g @ self._direction), []
        for sign in (-math.copysign(1, slope), math.copysign(1, slope)):
            d, length = sign * self._direction, radius
            if (face := self._face) is not None:
                rates = d[face.free]
                ends = np.where(rates > 0, face.box.high, face.box.low)[rates != 0]
                # The step is a hair too long, so that it ends exactly on the bound.
                length = min(radius, (1 + ROUNDING) * (ends / rates[rates != 0]).min())
            steps.append(Step(length * d, -length * (sign * slope + length * self._curvature / 2)))
        return max(steps, key=lambda step: (step.vector.any(), step.decrease))


def _parts_to_test(face: Face) -> list[Face]:
    """The variables that are off their bounds; and if any others can move, the cone of all."""
    low, high = (np.where(end == 0, 0.0, np.copysign(math.inf, end)) for end in face.box)
    is_off = (low < 0) & (high > 0)
    parts = [Face(face.n, face.free[is_off], Box(low[is_off], high[is_off]))] * bool(is_off.any())
    return parts + [face._replace(box=Box(low, high))] * (not is_off.all())
