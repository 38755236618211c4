"""The options, limits and history of a solve that is a loop around other solves."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from gtrs._model.options import Observer, Options, as_nonnegative, new_control
from gtrs._model.result import Result, Status
from gtrs._validation.numbers import Array
from gtrs_ext._core.control import Control

HISTORY_ROWS, HISTORY_TYPE = 512, Control().outcome()[8].dtype
# The chance of a false proof that is allowed to a subproblem whose answer is only a guess.
GUESS_PROBABILITY = 0.1


class LimitError(Exception):
    """A limit or the callback has ended the run. The arguments are the status and the message."""


class Progress(ABC):
    """An iteration is one pass of the loop, however many a subproblem takes."""

    def __init__(self, name: str, options: Options) -> None:
        """`name` opens the result's route."""
        self.options, self.observer = options, None
        if options.verbose or options.callback is not None:
            self.observer = Observer(options.callback, options.verbose, lambda _: self._running())
        self.control = new_control(
            options.rtol, options.atol, options.failure_probability, options.maxiter,
            options.time_limit, None, options.rng, options.workers, options.unit,
        )  # fmt: skip
        self.sufficient = as_nonnegative(options.sufficient_residual, "sufficient_residual")
        self.nit = self.nmatvec = 0
        self.method, self.route = "dense", [name]  # those of the latest subproblem
        self.bound = -math.inf  # proved, and infinite if no point is feasible
        self.record = (math.nan,) * 4  # the latest fun, multiplier, violation and residual
        self._history: list[tuple[Any, ...]] = []
        self._stride = 1  # between the iterations that the history keeps

    @abstractmethod
    def result(self, status: Status, message: str) -> Result:
        """The state of the run, as its caller should see it."""

    def _running(self) -> Result:
        return self.result(Status.STOPPED, "The solve is still running.")

    def subproblem(
        self, solve: Callable[..., Result], lb: float, ub: float, is_proof: bool, **more: Any
    ) -> Result:
        """Every inner solve goes through here, within what is left of the limits."""
        options = self.options
        more.setdefault("method", options.method)
        result = solve(
            lb,
            ub,
            failure_probability=self.control.spend_probability() if is_proof else GUESS_PROBABILITY,
            maxiter=options.subproblem_maxiter,
            time_limit=self.control.time_left,
            rng=options.rng,
            workers=options.workers,
            **more,
        )
        self.nmatvec, self.method = self.nmatvec + result.nmatvec, result.method
        self.route[1:] = result.route
        return result

    @property
    def preconditioners(self) -> dict[str, Any]:
        """The arguments for a subproblem that has all the variables."""
        P, make = self.options.preconditioner, self.options.make_preconditioner
        return {"preconditioner": P, "make_preconditioner": make}

    def _row(self, bound: float) -> tuple[Any, ...]:
        fun, gamma, violation, residual = self.record
        return self.nit, self.nmatvec, fun, bound, gamma, violation, residual

    def end_iteration(self) -> None:
        self.nit += 1
        if (self.nit - 1) % self._stride == 0:
            self._history.append(self._row(self.bound))
        if len(self._history) == HISTORY_ROWS:
            self._history, self._stride = self._history[::2], 2 * self._stride
        if self.observer is not None and self.observer.wants(self.nit):
            try:
                self.observer.show(self._running())
            except StopIteration:
                raise LimitError(Status.STOPPED, "The callback raised StopIteration.") from None

    def poll(self) -> None:
        """Call it before any further work."""
        if 0 < self.control.maxiter <= self.nit:
            raise LimitError(Status.ITERATION_LIMIT, "The iteration limit was reached.")
        if self.nit and not self.control.time_left:
            raise LimitError(Status.TIME_LIMIT, "The time limit was reached.")

    def stop_if_sufficient(self, residual: float) -> None:
        """For a feasible point."""
        if residual < self.sufficient:
            raise LimitError(Status.STOPPED, "The residual is as small as was asked.")

    def common_result(
        self, x: Array | None, fun: float, gamma: float, status: Status, message: str
    ) -> Result:
        unit, bound = self.options.unit, min(self.bound, fun)
        rows = [row for row in self._history if row[0] < self.nit]
        history = np.array([*rows, self._row(bound)], HISTORY_TYPE)
        for name in ("fun", "lower_bound", "violation") if unit != 1 else ():
            history[name] *= unit
        return Result(
            None if x is None else x.copy(), unit * fun, unit * bound, gamma, status, message,
            self.nit, self.nmatvec, self.method, history, None, route=tuple(self.route),
        )  # fmt: skip

    def finished(self, status: Status, message: str) -> Result:
        result = self.result(status, message)
        if self.observer is not None:
            self.observer.close(result)
        return result
