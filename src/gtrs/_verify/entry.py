"""The public function: checks its arguments, encloses the optimum, and judges the claim."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from gtrs._model.quadratic import Quadratic
from gtrs._model.result import Result
from gtrs._validation.equalities import as_equalities
from gtrs._validation.inequalities import as_inequalities
from gtrs._validation.numbers import as_bounds
from gtrs._verify.enclosure import Enclosure
from gtrs._verify.exact import TooLarge, Unproved, float_above, float_below
from gtrs._verify.functions import Rows
from gtrs._verify.hints import Hints, hints_of
from gtrs._verify.inequalities import inequality_rows
from gtrs._verify.problem import (
    Problem,
    exact_bound,
    function_of,
    has_operator,
    rows_of,
    variables_of,
)
from gtrs._verify.relaxations import with_flat_constraint_as_rows
from gtrs._verify.tolerance import ROW_ROUNDING
from gtrs._verify.verdict import verdict


class Verification(NamedTuple):
    """What `gtrs.verify` returns."""

    verified: bool
    lower: float
    upper: float
    message: str


def verify(
    q0: Quadratic,
    q1: Quadratic,
    result: Result,
    *,
    lb: float | None = -math.inf,
    ub: float | None = 0.0,
    A_eq: Any = None,
    b_eq: Any = None,
    bounds: Any = None,
    A_ub: Any = None,
    b_ub: Any = None,
) -> Verification:
    """Prove bounds on the optimum, and check a result's claim against them.

    The bounds hold for the floating-point data exactly as `q0` and `q1` hold it, whatever `result`
    contains: that only gives hints. The proof uses no random numbers and none of the solver's
    engines, and it accounts for every rounding error.

    Parameters
    ----------
    q0, q1 : Quadratic
        The objective, and the function that is bounded. Nothing can be proved about an operator.
    result : Result
        The answer to check.
    lb, ub : float
        The bounds on `q1`, as they were passed to `solve`.
    A_eq : array_like or sparse matrix, optional
        With `b_eq`, the linear equalities. A redundant row must be exactly consistent.
    b_eq : array_like, optional
        Their right-hand side.
    bounds : scipy.optimize.Bounds or pair, optional
        The bounds on ``x``, as they were passed to `solve`.
    A_ub : array_like or sparse matrix, optional
        With `b_ub`, the linear inequalities ``A_ub @ x <= b_ub``.
    b_ub : array_like, optional
        Their right-hand side.

    Returns
    -------
    verified : bool
        Whether the bounds bear out the claim. For ``optimal``, ``x`` is feasible to rounding, and
        ``q0(x)``, ``fun`` and ``lower_bound`` are within ``1e-8 * min(|fun|, |fun - q0.c|)`` of
        the optimum. Rounding may add its allowance, but at most ``1e-6 * |fun|`` unless ``fun``
        is itself zero to rounding. For ``feasible``, ``x`` is feasible and ``lower_bound`` is a
        true bound, to the same tolerance. It is false for a status that makes no claim.
    lower, upper : float
        ``lower <= optimum <= upper``. So ``lower == inf`` proves that the problem is infeasible,
        and ``upper == -inf`` that it is unbounded.
    message : str
        What was proved, or why the bounds are wide.

    See Also
    --------
    solve : Gives the result.

    References
    ----------
    S. M. Rump, "Verification of positive definiteness", BIT 46, 2006.

    Examples
    --------
    >>> import gtrs
    >>> norm = gtrs.Quadratic.squared_norm
    >>> q0, q1 = norm(y=[3, 4]), norm()
    >>> result = gtrs.solve(q0, q1, ub=1)
    >>> proof = gtrs.verify(q0, q1, result, ub=1)
    >>> proof.verified, proof.lower <= 16 <= proof.upper, proof.upper - proof.lower < 1e-12
    (True, True, True)
    >>> result.lower_bound = 16.001
    >>> gtrs.verify(q0, q1, result, ub=1).verified
    False
    """
    equalities = as_equalities(A_eq, b_eq)
    n, is_complex = variables_of(q0, q1, equalities)
    size, (low, high) = n * (1 + is_complex), map(exact_bound, as_bounds(lb, ub))
    if equalities is not None:
        equalities = equalities.on_real_variables(size, is_complex)
    inequalities = as_inequalities(bounds, A_ub, b_ub, n, is_complex)
    if not isinstance(getattr(result, "status", None), str):
        raise TypeError(
            f"result must be the gtrs.Result of one solve, but this {type(result).__name__} has no "
            "single status"
        )
    for name, q in (("q0", q0), ("q1", q1)):
        if has_operator(q):
            return _refusal(f"{name} holds an operator. A proof needs an array or a sparse matrix.")

    # Overflow in floating point spoils a hint or fails a proof, and needs no warning.
    with np.errstate(all="ignore"):
        try:
            sides, mu = Rows.none(size), np.zeros(0)
            if inequalities is not None:
                sides, mu = inequality_rows(inequalities, result)
            problem = Problem(
                function_of(q0._definition, n, is_complex),
                function_of(q1._definition, n, is_complex),
                low,
                high,
                Rows.none(size) if equalities is None else rows_of(equalities.A, equalities.b),
                sides,
            )
            hints = hints_of(result, problem, is_complex, mu)
            return _checked(problem, hints, is_complex)
        except TooLarge as refusal:
            return _refusal(f"The problem is too large to verify: {refusal}.")
        except Unproved:
            return _refusal("The data spans too many orders of magnitude to verify.")


def _checked(problem: Problem, hints: Hints, is_complex: bool) -> Verification:
    found = Enclosure(with_flat_constraint_as_rows(problem), hints)
    found.narrow()
    verified, message = verdict(problem, found)
    dropped = np.array([places[-1] for places, _ in found.plane.conflicts], int)
    is_rounding = 0 < found.plane.disagreement <= ROW_ROUNDING
    if is_rounding and not verified and dropped.max() < problem.equalities.size:
        # The caller surely meant the rows to agree, so that problem is reported on too.
        kept = np.setdiff1d(np.arange(problem.equalities.size), dropped)
        meant = problem._replace(equalities=problem.equalities.chosen(kept))
        other = _checked(meant, hints._replace(eq_multipliers=hints.eq_multipliers[kept]), False)
        names = np.array2string(np.unique(dropped // (1 + is_complex)), threshold=8, separator=", ")
        outcome = "verified" if other.verified else "not verified"
        message += f" Without the redundant rows {names}, the claim is {outcome}. {other.message}"
    return Verification(verified, float_below(found.lower), float_above(found.upper), message)


def _refusal(message: str) -> Verification:
    return Verification(False, -math.inf, math.inf, message)
