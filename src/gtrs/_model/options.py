"""Turns the options that every engine shares into a Control, which checks their ranges."""

from __future__ import annotations

import math
import numbers
import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from gtrs._model.result import Result
from gtrs._validation.numbers import as_real
from gtrs_ext._core.control import (
    DEFAULT_ATOL,
    DEFAULT_PROBABILITY,
    DEFAULT_RTOL,
    DEFAULT_SEED,
    Control,
)

MOST_WORKERS = 2**16  # more than any machine has, and within a C int
ROW_SPACING = 1.2  # the least ratio of the iterations in two rows of the printed table


class Options(NamedTuple):
    """The options of `gtrs.solve`, unchecked. `unit` scales the reported q0 and q1, and atol."""

    unit: float = 1.0
    method: str = "auto"
    rtol: Any = DEFAULT_RTOL
    atol: Any = DEFAULT_ATOL
    failure_probability: Any = DEFAULT_PROBABILITY
    x0: Any = None
    preconditioner: Any = None
    make_preconditioner: Any = None
    maxiter: Any = None
    time_limit: Any = None
    callback: Any = None
    verbose: bool = False
    rng: Any = None
    workers: Any = None
    sufficient_residual: Any = 0.0
    subproblem_maxiter: int | None = None


CALLER_OPTIONS = tuple(
    name for name in Options._fields if name not in ("unit", "subproblem_maxiter")
)


def as_count(value: Any, name: str) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a whole number or None, not {value!r}")
    if not (float(value) >= 1 and float(value).is_integer()):
        raise ValueError(f"{name} must be a positive whole number or None, not {value}")
    return min(int(float(value)), sys.maxsize)


def as_workers(workers: Any) -> int:
    """The kernels' code for a number of threads, in which 0 stands for all that are allowed."""
    if workers is None or (isinstance(workers, numbers.Integral) and workers == -1):
        return 0
    return min(as_count(workers, "workers"), MOST_WORKERS)


def as_nonnegative(value: Any, name: str) -> float:
    number = as_real(value, name)
    if not 0 <= number < math.inf:
        raise ValueError(f"{name} must be finite and at least 0, not {number}")
    return number


def as_positive(value: Any, name: str, finite: bool = True) -> float:
    number = as_real(value, name)
    if not number > 0 or (finite and number == math.inf):
        raise ValueError(f"{name} must be {'finite and ' * finite}positive, not {number}")
    return number


def as_probability(value: Any, name: str) -> float:
    number = as_real(value, name)
    if not 0 < number < 1:
        raise ValueError(f"{name} must lie strictly between 0 and 1, not {number}")
    return number


def as_seed(rng: Any) -> int:
    if rng is None:
        return DEFAULT_SEED
    try:
        return int(np.random.default_rng(rng).integers(2**63))
    except (TypeError, ValueError) as error:
        raise type(error)(f"rng must be None, a seed or a Generator: {error}") from None


def check_callback(callback: Any) -> None:
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be callable or None, not {type(callback).__name__}")


def check_make_preconditioner(make: Any, preconditioner: Any) -> None:
    """Check a `make` that is not None."""
    if not callable(make):
        raise TypeError(f"make_preconditioner must be callable, not {type(make).__name__}")
    if preconditioner is not None:
        raise ValueError("pass either preconditioner or make_preconditioner, not both")


class Observer:
    """Shows a run's progress to the caller's callback, and prints it if `verbose`.

    `read` gives the state of a run as the caller should see it.
    """

    COLUMNS = ("nit", "nmatvec", "fun", "lower_bound", "multiplier", "violation", "residual")
    FORMATS = ("7d", "9d", "21.13e", "21.13e", "14.6e", "11.1e", "10.1e")

    def __init__(self, callback: Any, verbose: bool, read: Callable[[Control], Result]) -> None:
        check_callback(callback)
        self.callback: Callable[[Result], object] | None = callback
        self.verbose, self.read = verbose, read
        self.printed = -1  # the iteration in the table's last row

    def __call__(self, control: Control) -> None:
        if self.wants(control.nit):
            self.show(self.read(control))

    def wants(self, nit: int) -> bool:
        return self.callback is not None or self._is_due(nit)

    def _is_due(self, nit: int) -> bool:
        return self.verbose and nit > ROW_SPACING * self.printed

    def show(self, result: Result) -> None:
        if self._is_due(result.nit):
            self._print_row(result)
        if self.callback is not None:
            self.callback(result)

    def _print_row(self, result: Result) -> None:
        layout = list(zip(self.COLUMNS, self.FORMATS, strict=True))
        if self.printed < 0:
            print("".join(name.rjust(len(format(0, spec))) for name, spec in layout))
        print("".join(format(result.history[-1][name], spec) for name, spec in layout), flush=True)
        self.printed = result.nit

    def close(self, result: Result) -> None:
        if self.verbose:
            self._print_row(result)
            print(f"{result.status} ({result.method}): {result.message}", flush=True)


def new_control(
    rtol: Any = DEFAULT_RTOL,
    atol: Any = DEFAULT_ATOL,
    failure_probability: Any = DEFAULT_PROBABILITY,
    maxiter: Any = None,
    time_limit: Any = None,
    observer: Callable[[Control], object] | None = None,
    rng: Any = None,
    workers: Any = None,
    unit: float = 1.0,
    sufficient_residual: Any = 0.0,
) -> Control:
    """The clock starts now. The caller's q0 and q1 are `unit` times those of the engine."""
    is_exact = type(sufficient_residual) is float and sufficient_residual == 0
    return Control(
        rtol if rtol is DEFAULT_RTOL else as_real(rtol, "rtol"),
        atol if atol is DEFAULT_ATOL else as_real(atol, "atol"),
        failure_probability
        if failure_probability is DEFAULT_PROBABILITY
        else as_real(failure_probability, "failure_probability"),
        0 if maxiter is None else as_count(maxiter, "maxiter"),
        math.inf if time_limit is None else as_real(time_limit, "time_limit"),
        observer,
        DEFAULT_SEED if rng is None else as_seed(rng),
        0 if workers is None else as_workers(workers),
        unit,
        0.0 if is_exact else as_nonnegative(sufficient_residual, "sufficient_residual"),
    )
