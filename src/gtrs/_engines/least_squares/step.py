"""The problem for the step from a point, in a chart, and the dense engine's answer to it."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from gtrs._engines.least_squares.spaces import Chart
from gtrs._validation.numbers import Array
from gtrs_ext._core.control import Control
from gtrs_ext._core.kinds import Kind
from gtrs_ext._dense.seminormal import solve_aside
from gtrs_ext._gate.gate import EPS
from gtrs_ext._gate.posed import PosedValue
from gtrs_ext._matrix.form import Form
from gtrs_ext._matrix.intake import from_dense, from_diagonal

EXPANSION_ERROR = 8 * EPS  # expanding about x errs by this share of the terms of a step
LIFT = 16 * EPS  # this times the order covers the rounding of a chart's matrices
DAMPING = (1.0, 2.0**12, 2.0**16)  # multiples of that lift, until two have given a minimum
STEADY = 2.0**-20  # a minimum that the lift changes by under this share of the data is genuine
LONG = 2.0**30  # a step whose square is this many times the data may be following rounding


class Step(NamedTuple):
    kind: Kind
    z: Array | None
    multiplier: float
    fun: float
    lower_bound: float
    direction: Array | None
    other: Array | None  # a second minimiser
    lift: float  # what a lifted matrix has added to the value at z

    @property
    def is_minimum(self) -> bool:
        return self.kind in (Kind.MINIMUM, Kind.INFIMUM)


class StepProblem:
    """`levels` are the bounds less q1 at the point, and `weight` is the size of the multiplier."""

    def __init__(
        self,
        chart: Chart,
        at: tuple[PosedValue, PosedValue],
        levels: tuple[float, float],
        weight: float,
        control: Control,
    ) -> None:
        self.chart, self.at, self.levels, self.control = chart, at, levels, control
        self.slopes = [chart.slopes(value) for value in at]
        self.sizes = chart.sizes[0] + weight * chart.sizes[1]
        level = min(map(abs, levels)) if any(map(math.isfinite, levels)) else 0.0
        self.data = at[0].misfit * at[0].misfit + weight * (at[1].misfit * at[1].misfit + level)

    def solve(self, share: float = 0.0) -> Step | None:
        """Solve with this share of the terms added to the diagonal. None if the data overflows."""
        (A0, A1), (b0, b1), (at0, at1) = self.chart.matrices, self.slopes, self.at
        if share and A0 is not None:
            lift = share * self.sizes
            A0 = (
                from_diagonal(A0.arrays()[0] + lift)
                if A0.is_diagonal
                else from_dense(A0.toarray() + np.diag(lift))
            )
        total = at0.allowance + at1.allowance + b0.sum() + b1.sum()
        if A0 is None or A1 is None or not math.isfinite(total):
            return None
        atol = EPS * at0.allowance  # with more, the engine could stay where it is
        run = solve_aside(
            Form(A0, b0, 0.0), Form(A1, b1, 0.0), *self.levels, self.control, 0.0, atol
        )
        best = run.evidence
        added = share * float(self.sizes * best.x @ best.x) if share and best.x is not None else 0.0
        return Step(
            best.kind, best.x, best.multiplier, best.fun, best.lower_bound, best.direction,
            best.other_x, added,
        )  # fmt: skip

    def is_long(self, step: Step) -> bool:
        return step.z is not None and float(self.sizes * step.z @ step.z) > LONG * self.data

    def without_rounding(self, step: Step) -> Step:
        """Replace a step that falls without bound, or is long, only by the chart's rounding.

        Where terms of both signs cancel, that rounding is more than the engine allows for. It can
        remove a single multiplier, or make a slope. A true fall outlasts a lift of the matrix, or
        else the minimum sinks as the lift shrinks.
        """
        lifted, minima = None, []
        for factor in DAMPING:
            trial = self.solve(factor * LIFT * len(self.sizes))
            if trial is None or trial.kind == Kind.CURVE:
                return step
            lifted = lifted or trial
            if trial.is_minimum:
                minima.append(trial.fun)
            if len(minima) == 2:
                is_steady = minima[0] >= minima[1] - STEADY * (self.data + abs(minima[1]))
                return lifted if is_steady else step
        return step if lifted is None or self.is_long(lifted) else lifted

    def error(self, step: Step) -> float:
        """The error in the lower bound of a step that has a point and a finite multiplier."""
        assert step.z is not None
        terms = 0.0
        for index, factor in enumerate((1.0, abs(step.multiplier))):
            square = self.chart.square(index, step.z)
            linear = float(abs(step.z) @ abs(self.slopes[index]))
            terms += factor * (square + 2 * (linear + square**0.5 * self.at[index].misfit))
        return EXPANSION_ERROR * terms + 2 * step.lift
