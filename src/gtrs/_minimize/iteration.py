"""The basic trust-region iteration of Conn, Gould and Toint, "Trust-Region Methods"."""

from __future__ import annotations

import math
from enum import IntEnum
from functools import cached_property

import numpy as np

from gtrs._minimize.function import SmoothFunction, length_of
from gtrs._minimize.hessians import HessianSource
from gtrs._minimize.local_model import CurvatureTest, Face, LocalModel, Step
from gtrs._minimize.operators import NotFinite
from gtrs._minimize.options import GOOD, POOR, SMALLEST_RADIUS, MethodOptions
from gtrs._model.quadratic import Quadratic
from gtrs._validation.numbers import Array

NOISE = 16  # a difference of two values that is under this many roundings of them says nothing
# A subproblem's residual, relative to |g|. The first is the square root of `solve`'s default gap.
# Looser than the second, a run takes more steps and no fewer products.
TIGHTEST_RESIDUAL, LOOSEST_RESIDUAL = 3e-5, 0.1


class Ending(IntEnum):
    """The codes are those of SciPy's trust-exact, but for NOT_FINITE."""

    SUCCESS = 0
    ITERATION_LIMIT = 1
    NO_PROGRESS = 2
    UNDECIDED = 3
    NOT_FINITE = 4
    STOPPED = 99


class SampledPoint:
    """An iterate or a trial point. Its gradient is evaluated when first needed, and once."""

    def __init__(self, function: SmoothFunction, x: Array) -> None:
        self._function, self.x, self.value = function, x, function.value(x)

    @cached_property
    def gradient(self) -> Array:
        return self._function.gradient(self.x)

    @cached_property
    def slope(self) -> float:
        """The length of the gradient in the variables that can move downhill."""
        gradient, box = self.gradient, self._function.box
        if not np.isfinite(gradient).all():
            return math.nan
        gradient = gradient if box is None else gradient[box.movable(self.x, gradient)]
        return length_of(gradient) if len(gradient) else 0.0

    def face(self, margin: float) -> Face | None:
        """Where a step may go, if there are bounds."""
        if (box := self._function.box) is None:
            return None
        free = box.movable(self.x, self.gradient, margin)
        return Face(len(self.x), free, box.steps(self.x, free))


class OuterLoop:
    def __init__(
        self, function: SmoothFunction, hessians: HessianSource, settings: MethodOptions, x0: Array
    ) -> None:
        self._function, self._hessians, self._settings = function, hessians, settings
        self._ball, self._radius = Quadratic.squared_norm(), settings.initial_radius
        self.nit, self._last_slope = 0, 0.0
        self._move_to(SampledPoint(function, x0))
        self._is_finite = (
            math.isfinite(self.point.value + self.point.slope) and np.isfinite(x0).all()
        )

    def _move_to(self, point: SampledPoint) -> None:
        self.point, self._longest = point, 0.0  # the longest step that was tried from this point
        self._model: LocalModel | None = None
        self._curvature: CurvatureTest | None = None

    def _is_stationary(self, point: SampledPoint) -> bool:
        return point.slope < self._settings.gtol or point.slope == 0

    def curvature(self) -> CurvatureTest:
        """The second-order test at the current point."""
        if self._curvature is None:
            settings = self._settings
            form, precision = self._hessians.for_test(self.point.x, self.point.gradient)
            # Curvature of this size changes the gradient by gtol over the first radius.
            harmless = settings.gtol / settings.initial_radius
            face = self.point.face(settings.gtol)
            self._curvature = CurvatureTest(
                form, precision, harmless, self._ball, settings.workers, face
            )
        return self._curvature

    def step(self) -> Ending | None:
        """Try one step, unless there is a reason to end."""
        try:
            return self._step() if self._is_finite else Ending.NOT_FINITE
        except NotFinite:
            return Ending.NOT_FINITE

    def _step(self) -> Ending | None:
        point, settings = self.point, self._settings
        is_stationary = self._is_stationary(point)
        if is_stationary and not self.curvature().is_negative:
            return Ending.SUCCESS if self.curvature().is_nonnegative else Ending.UNDECIDED
        if self.nit >= settings.maxiter:
            return Ending.ITERATION_LIMIT
        if self._radius < max(self._function.value_eps * self._longest, SMALLEST_RADIUS):
            return Ending.NO_PROGRESS

        if is_stationary:
            step = self.curvature().step(point.gradient, self._radius)
        else:
            step = self._newton_step()
        box, length = self._function.box, length_of(step.vector)
        x = point.x + step.vector if box is None else box.moved(point.x, step.vector)
        if (x == point.x).all():
            return Ending.NO_PROGRESS
        trial = SampledPoint(self._function, x)
        ratio = self._agreement(trial, step)
        if self._hessians.learns and math.isfinite(trial.value + trial.slope):
            self._hessians.learn(x - point.x, trial.gradient - point.gradient)
            self._model = None
        if ratio < POOR:
            self._radius = length / 4
        elif ratio > GOOD:
            self._radius = min(max(self._radius, 2 * length), settings.max_radius)
        self._longest = max(self._longest, length)
        if ratio > settings.eta:
            self._last_slope = point.slope
            self._move_to(trial)
        self.nit += 1
        return None

    def _newton_step(self) -> Step:
        point, settings = self.point, self._settings
        if self._model is None:
            doubled = self._hessians.for_steps(point.x, point.gradient)
            self._model = LocalModel(
                doubled, point.gradient, self._ball, settings.workers, point.face(0.0)
            )
        # An update's products cost little beside the gradient that a better step may save.
        is_loose = settings.inexact and not self._hessians.learns
        residual = self._forcing() if is_loose else TIGHTEST_RESIDUAL
        return self._model.step(self._radius, residual * point.slope, settings.subproblem_maxiter)

    def _forcing(self) -> float:
        """A subproblem's relative residual: the square of the factor by which |g| last fell.

        It tightens where Newton's method converges fast, and stays cheap at a degenerate minimum,
        where it cannot. It need not take the gradient far under gtol.
        """
        slope = self.point.slope
        residual = max((slope / max(slope, self._last_slope)) ** 2, self._settings.gtol / slope / 2)
        return min(max(residual, TIGHTEST_RESIDUAL), LOOSEST_RESIDUAL)

    def _agreement(self, trial: SampledPoint, step: Step) -> float:
        """The share of the predicted decrease that came true; -inf where f or g is not finite."""
        point = self.point
        if not math.isfinite(trial.value):
            return -math.inf
        decrease = point.value - trial.value
        noise = NOISE * self._function.value_eps * abs(point.value)
        if max(step.decrease, abs(decrease)) <= noise:  # f cannot judge, so the gradient does
            return GOOD if trial.slope < point.slope or self._is_stationary(trial) else -math.inf
        ratio = decrease / step.decrease if step.decrease > 0 else -math.inf
        is_taken = ratio > self._settings.eta
        return -math.inf if is_taken and not math.isfinite(trial.slope) else ratio
