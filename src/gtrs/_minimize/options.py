"""Checks the options of `trust_region`. Their names and defaults are those of SciPy's methods."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable
from typing import Any, NamedTuple

from gtrs._model.options import as_count, as_nonnegative, as_workers, check_callback
from gtrs._validation.numbers import as_real

POOR, GOOD = 0.25, 0.75  # shares of the predicted decrease at which the radius shrinks and grows
SMALLEST_RADIUS, LARGEST_RADIUS = 1e-150, 1e150  # their squares are still normal numbers
DEFAULT_GTOL, ITERATIONS_PER_VARIABLE = 1e-4, 200


class MethodOptions(NamedTuple):
    initial_radius: float
    max_radius: float
    eta: float
    gtol: float
    maxiter: float
    subproblem_maxiter: int | None
    inexact: bool
    workers: int | None


def refuse_constraints(constraints: Any) -> None:
    if not (constraints is None or (isinstance(constraints, list | tuple) and not constraints)):
        raise ValueError(
            "gtrs.trust_region takes bounds, but no constraints. Use method='trust-constr', or "
            "gtrs.solve for a quadratic under one quadratic constraint."
        )


def _checked_radii(initial: Any, largest: Any) -> tuple[float, float]:
    first, most = as_real(initial, "initial_trust_radius"), as_real(largest, "max_trust_radius")
    if not SMALLEST_RADIUS <= first <= LARGEST_RADIUS:
        raise ValueError(
            f"initial_trust_radius must be positive, between {SMALLEST_RADIUS:g} and "
            f"{LARGEST_RADIUS:g}, not {first}"
        )
    if most < first:
        raise ValueError(f"max_trust_radius = {most} is under initial_trust_radius = {first}")
    return first, min(most, LARGEST_RADIUS)


def checked_settings(
    n: int,
    radii: tuple[Any, Any],
    eta: Any,
    gtol: Any,
    tol: Any,
    maxiter: Any,
    subproblem_maxiter: Any,
    inexact: Any,
    workers: Any,
) -> MethodOptions:
    if not 0 <= as_real(eta, "eta") < POOR:
        raise ValueError(f"eta must be at least 0 and under {POOR}, not {eta}")
    if gtol is None:
        gtol = DEFAULT_GTOL if tol is None else as_nonnegative(tol, "tol")
    is_unlimited = subproblem_maxiter is None or subproblem_maxiter == math.inf
    if callable(workers):  # SciPy's map for differences; each product here waits for the last
        workers = None
    as_workers(workers)
    return MethodOptions(
        *_checked_radii(*radii),
        as_real(eta, "eta"),
        as_nonnegative(gtol, "gtol"),
        ITERATIONS_PER_VARIABLE * n if maxiter is None else as_real(maxiter, "maxiter"),
        None if is_unlimited else as_count(subproblem_maxiter, "subproblem_maxiter"),
        bool(inexact),
        workers,
    )


def as_reporter(callback: Any) -> Callable[[Any], object]:
    """SciPy hands the state to a lone parameter named intermediate_result, else x alone."""
    check_callback(callback)
    try:
        names = list(inspect.signature(callback).parameters)
    except ValueError:  # a built-in without a signature
        names = []
    if names == ["intermediate_result"]:
        return lambda state: callback(intermediate_result=state)
    return lambda state: callback(state.x)
