"""What a solve returns."""

from __future__ import annotations

from dataclasses import dataclass, fields
from enum import StrEnum
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from gtrs._model.stored import PublicClass, PublicEnum, read_state, write_state
from gtrs._validation.numbers import Array
from gtrs_ext._core.control import Control


class Status(StrEnum, metaclass=PublicEnum):
    """How a solve ended. Only the first three are claims, and each of those is proved.

    Each member equals its name in lower case, so it can be compared with a string.

    Attributes
    ----------
    OPTIMAL
        ``x`` is feasible, and within the tolerance of a proved lower bound.
    INFEASIBLE
        No point satisfies the constraints.
    UNBOUNDED
        The objective falls without bound on the feasible set.
    ITERATION_LIMIT
        ``maxiter`` was reached.
    TIME_LIMIT
        ``time_limit`` was reached.
    STOPPED
        The callback raised ``StopIteration``, or ``sufficient_residual`` was reached.
    STALLED
        No certificate could be found, and ``message`` says why.
    INVALID
        Only in a batch: that problem's data is not finite.
    FEASIBLE
        Only with ``bounds`` or ``A_ub``: ``x`` is feasible and stationary, and ``lower_bound`` is
        proved, but no multiplier closes the gap between them.

    Examples
    --------
    >>> import gtrs
    >>> norm = gtrs.Quadratic.squared_norm
    >>> status = gtrs.solve(norm(y=[3, 4]), norm(), ub=-1).status
    >>> status is gtrs.Status.INFEASIBLE, status == "infeasible"
    (True, True)
    """

    # In the order of the compiled status codes, but for the last, which has none.
    OPTIMAL = "optimal"
    INFEASIBLE = "infeasible"
    UNBOUNDED = "unbounded"
    ITERATION_LIMIT = "iteration_limit"
    TIME_LIMIT = "time_limit"
    STOPPED = "stopped"
    STALLED = "stalled"
    INVALID = "invalid"
    FEASIBLE = "feasible"


STATUSES = tuple(Status)
# The method of every other engine is "dense".
ITERATIVE = {"subspace": "subspace", "projected_lanczos": "subspace", "minimax": "minimax"}
MULTIPLIERS = ("eq_multipliers", "bound_multipliers", "ineq_multipliers")


@dataclass(slots=True, eq=False, repr=False)
class Result(metaclass=PublicClass):
    """The outcome of a solve. From `solve_batch` it holds arrays, with an entry for each problem.

    Attributes
    ----------
    x : ndarray or None
        The best feasible point found, if any.
    fun : float
        ``q0(x)``, or ``inf`` without a point.
    lower_bound : float
        A proved lower bound on the optimum: ``-inf`` without one, and ``inf`` if infeasible.
    multiplier : float
        The ``gamma`` at which ``q0 + gamma q1`` is stationary at `x`: positive for ``ub``,
        negative for ``lb``, 0 if neither binds, and infinite or NaN where there is none.
    status : Status
        How the solve ended.
    message : str
        The reason, in words.
    nit : int
        The number of iterations.
    nmatvec : int
        The number of products with the pair of matrices.
    method : str
        ``"subspace"`` or ``"minimax"`` if that iteration gave the answer, and ``"dense"`` for any
        engine that factorises. `route` says more.
    history : structured ndarray
        At most 512 evenly spaced iterations and the final state, with the fields ``nit``,
        ``nmatvec``, ``fun``, ``lower_bound``, ``multiplier``, ``violation`` and ``residual``.
        Its ``fun`` is that of the iterate, which violates the constraint by ``violation``.
        ``residual`` is ``|A(gamma) x + b(gamma)|`` in the engine's own scaling.
    direction : ndarray or None
        If unbounded along a ray: ``x + t * direction`` is feasible for large ``t``, and ``q0``
        falls without bound along it.
    eq_multipliers : ndarray or None
        The ``nu`` at which ``q0 + gamma q1 + nu'(A_eq x - b_eq)`` is stationary at `x`, with NaN
        where there is none. None without equalities.
    route : tuple of str
        The reductions and the engine that gave the answer, such as ``("projection", "subspace")``.
    other_x : ndarray or None
        A second global minimiser, far from `x` and under the same promise: the mirror solution of
        the hard case, or ``-x`` for an eigenvector. None does not prove that `x` is unique.
    bound_multipliers : ndarray or None
        With ``bounds``, the Lagrangian gains ``bound_multipliers'x``. An entry is positive at its
        upper bound and negative at its lower one. NaN where there is none.
    ineq_multipliers : ndarray or None
        With ``A_ub``, the Lagrangian gains ``ineq_multipliers'(A_ub x - b_ub)``. No entry is
        negative. NaN where there is none.

    Examples
    --------
    >>> import gtrs
    >>> norm = gtrs.Quadratic.squared_norm
    >>> r = gtrs.solve(norm(y=[3, 4]), norm(), ub=1)
    >>> r.success, r.x
    (True, array([0.6, 0.8]))
    >>> [round(value, 9) for value in (r.lower_bound, r.fun, r.multiplier)]
    [16.0, 16.0, 4.0]
    """

    x: Array | None
    fun: float
    lower_bound: float
    multiplier: float
    status: Status
    message: str
    nit: int
    nmatvec: int
    method: str
    history: NDArray[np.void]
    direction: Array | None
    eq_multipliers: Array | None = None
    route: tuple[str, ...] = ()
    other_x: Array | None = None
    bound_multipliers: Array | None = None
    ineq_multipliers: Array | None = None

    @property
    def success(self) -> bool:
        """Whether `status` is ``optimal``."""
        return self.status == "optimal"

    def __repr__(self) -> str:
        names = ["status", "message", "fun", "lower_bound", "multiplier", "x"]
        optional = "other_x", "direction", *MULTIPLIERS
        names += [name for name in optional if getattr(self, name) is not None]
        names += ["method", "nit", "nmatvec"]
        width = max(map(len, names))
        with np.printoptions(threshold=12, edgeitems=3, linewidth=86):
            lines = [f"{name:>{width}}: {getattr(self, name)!s}" for name in names]
        return "\n".join(line.replace("\n", "\n" + " " * (width + 2)) for line in lines)

    def __getstate__(self) -> dict[str, Any]:
        return write_state({field.name: getattr(self, field.name) for field in fields(self)})

    def __setstate__(self, state: dict[str, Any]) -> None:
        added = dict.fromkeys((*MULTIPLIERS, "other_x")) | {"route": (state.get("method"),)}
        for name, value in (added | read_state(state)).items():
            setattr(self, name, value)


class BatchResult(Protocol):
    """For type checkers: the fields of the `Result` that `solve_batch` returns."""

    x: Array
    fun: NDArray[np.float64]
    lower_bound: NDArray[np.float64]
    multiplier: NDArray[np.float64]
    status: NDArray[np.object_]
    message: NDArray[np.object_]
    nit: NDArray[np.intp]
    nmatvec: NDArray[np.intp]
    method: str
    history: None
    direction: Array | None
    eq_multipliers: Array | None
    route: tuple[str, ...]
    other_x: Array | None
    bound_multipliers: Array | None
    ineq_multipliers: Array | None

    @property
    def success(self) -> NDArray[np.bool_]: ...


def result_of(control: Control, is_complex: bool) -> Result:
    """The state of a run, as its caller should see it."""
    x, fun, bound, gamma, code, message, nit, count, history, ray, nu, route, other = (
        control.outcome()
    )
    if is_complex:
        x, ray, other = (None if v is None else v.view(complex) for v in (x, ray, other))
    method = ITERATIVE.get(route[-1], "dense")
    return Result(
        x, fun, bound, gamma, STATUSES[code], message, nit, count, method, history, ray, nu, route,
        other,
    )  # fmt: skip
