"""What a solve returns."""

from __future__ import annotations

from dataclasses import dataclass, fields
from enum import StrEnum
from typing import Any

import numpy as np

from gtrs._model.stored import read_state, write_state
from gtrs_ext._core.control import Control


class Status(StrEnum):
    """How a solve ended. Only the first three are claims, and each of those is proved."""

    # In the order of the compiled status codes.
    OPTIMAL = "optimal"
    INFEASIBLE = "infeasible"
    UNBOUNDED = "unbounded"
    ITERATION_LIMIT = "iteration_limit"
    TIME_LIMIT = "time_limit"
    STOPPED = "stopped"
    STALLED = "stalled"
    INVALID = "invalid"


Status.__module__ = "gtrs"  # pickles name a class by its module, and this name is for good
STATUSES = tuple(Status)


@dataclass(slots=True, eq=False, repr=False)
class Result:
    """The outcome of a solve. From `solve_batch` it holds arrays, with an entry for each problem.

    Attributes
    ----------
    x : ndarray or None
        The best feasible point found, if any.
    fun : float
        ``q0(x)``, or ``inf`` without a point.
    lower_bound : float
        A proved lower bound on the optimum, or ``-inf``.
    multiplier : float
        The ``gamma`` at which ``q0 + gamma q1`` is stationary at `x`: positive for ``ub``,
        negative for ``lb``, NaN where there is none.
    status : Status
    message : str
    nit, nmatvec : int
        Iterations, and products with the pair of matrices.
    method : str
        The engine that gave the answer.
    history : structured ndarray
        At most 512 evenly spaced iterations and the final state, with the fields ``nit``,
        ``nmatvec``, ``fun``, ``lower_bound``, ``multiplier``, ``violation`` and ``residual``.
    direction : ndarray or None
        If unbounded along a ray: ``x + t * direction`` is feasible for large ``t``, and ``q0``
        falls without bound along it.
    eq_multipliers : ndarray or None
        The ``nu`` at which ``q0 + gamma q1 + nu'(A_eq x - b_eq)`` is stationary at `x`, with NaN
        where there is none. None without equalities.
    """

    __module__ = "gtrs"

    x: Any
    fun: Any
    lower_bound: Any
    multiplier: Any
    status: Any
    message: Any
    nit: Any
    nmatvec: Any
    method: str
    history: Any
    direction: Any
    eq_multipliers: Any = None

    @property
    def success(self) -> Any:
        """Whether `status` is ``optimal``."""
        return self.status == "optimal"

    def __repr__(self) -> str:
        names = ["status", "message", "fun", "lower_bound", "multiplier", "x"]
        names += [
            name for name in ("direction", "eq_multipliers") if getattr(self, name) is not None
        ]
        names += ["method", "nit", "nmatvec"]
        width = max(map(len, names))
        with np.printoptions(threshold=12, edgeitems=3, linewidth=86):
            lines = [f"{name:>{width}}: {getattr(self, name)!s}" for name in names]
        return "\n".join(line.replace("\n", "\n" + " " * (width + 2)) for line in lines)

    def __getstate__(self) -> dict[str, Any]:
        return write_state({field.name: getattr(self, field.name) for field in fields(self)})

    def __setstate__(self, state: dict[str, Any]) -> None:
        for name, value in {"eq_multipliers": None, **read_state(state)}.items():
            setattr(self, name, value)


def result_of(control: Control, method: str, is_complex: bool) -> Result:
    """The state of a run, as its caller should see it."""
    x, fun, bound, gamma, code, message, nit, nmatvec, history, direction = control.outcome()
    if is_complex:
        x, direction = (None if v is None else v.view(complex) for v in (x, direction))
    status = STATUSES[code]
    return Result(x, fun, bound, gamma, status, message, nit, nmatvec, method, history, direction)
