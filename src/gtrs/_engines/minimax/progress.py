"""The patience rule: when the scheme has gone so long without progress that it counts as stuck."""

from __future__ import annotations

import math

# Progress is a fall of |r|^2 to this share of its least so far, or a fall of the objective by this
# share of the least change that matters.
PROGRESS_SHARE = 1 / 4
# The scheme is given LEAST_PATIENCE steps to make progress, and PERIODS_OF_PATIENCE periods more.
LEAST_PATIENCE = 50
PERIODS_OF_PATIENCE = 20
# The period comes from a lower bound on lambda_min, which near an end of Gamma may be far too low.
# So the wait for periods is cut to LONG_WAIT steps plus WAIT_GROWTH times those already of use.
LONG_WAIT = 1000
WAIT_GROWTH = 2


class IntervalProgress:
    """The best that the scheme has reached on the present interval, and when it last improved."""

    def __init__(self, step: int) -> None:
        self._last_step = step
        self._least_residual = self._least_value = math.inf

    def note(self, step: int, residual: float, value: float, least_change: float) -> None:
        """Take in an iterate's |r|^2 and objective. `least_change` is the least that matters."""
        residual_fell = residual < PROGRESS_SHARE * self._least_residual
        value_fell = value < self._least_value - PROGRESS_SHARE * least_change
        if residual_fell or value_fell:
            self._last_step = step
            self._least_residual = min(residual, self._least_residual)
            self._least_value = min(value, self._least_value)

    def is_overdue(self, step: int, period: float) -> bool:
        """In `period` steps the error's slowest component should shrink by a constant factor."""
        wait = min(PERIODS_OF_PATIENCE * period, LONG_WAIT + WAIT_GROWTH * self._last_step)
        return step - self._last_step > LEAST_PATIENCE + wait
