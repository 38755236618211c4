"""Importing this module lets CVXPY solve with gtrs: ``problem.solve(method="gtrs", **options)``.

The objective is a quadratic or a norm. Beside any affine equalities and inequalities there is at
most one quadratic or norm constraint, or two bounds on one expression. The problem need not be DCP,
and may be complex. The options are those of `gtrs.solve`, and ``warm_start``.
"""

import math as _math
import time as _time
import typing as _typing
import warnings as _warnings

import numpy as _np

try:
    import cvxpy as _cp
except ModuleNotFoundError as _error:
    if _error.name != "cvxpy":
        raise
    raise ImportError("gtrs.cvxpy needs CVXPY: pip install cvxpy") from _error

from cvxpy.problems.problem import SolverStats as _SolverStats
from cvxpy.reductions.solution import Solution as _Solution

from gtrs import _solve
from gtrs._model import options as _options
from gtrs._model import result as _result
from gtrs.cvxpy import _model

__all__: list[str] = []


def _solution(model: _model.Model, result: _result.Result | None) -> _Solution:
    """None stands for bounds that contradict each other."""
    if result is None or result.status == "infeasible":
        return _Solution(_cp.INFEASIBLE, model.sign * _math.inf, {}, {}, {})
    if result.status == "unbounded":
        return _Solution(_cp.UNBOUNDED, -model.sign * _math.inf, {}, {}, {})
    if not result.success:  # not "optimal_inaccurate", which would be a claim
        outcome = f"gtrs ended with the status {result.status}"
        if result.x is None:
            raise _cp.SolverError(f"{outcome}, and has no feasible point. {result.message}")
        _warnings.warn(
            f"{outcome}: the point is not proved optimal. {result.message}", stacklevel=4
        )
    assert result.x is not None
    status = _cp.OPTIMAL if result.success else _cp.USER_LIMIT
    values, duals = model.reader.values(result.x), model.duals(result)
    return _Solution(status, model.value(result), values, duals, {})


def _solve_model(
    model: _model.Model, warm_start: bool, options: dict[str, _typing.Any]
) -> _result.Result | None:
    options = options | model.equalities() | model.polyhedron.arguments
    if warm_start:
        options.setdefault("x0", model.reader.current_point())
    if "atol" in options:
        options["atol"] = model.tolerance(_options.as_nonnegative(options["atol"], "atol"))
    if model.is_contradictory:
        return None
    return _solve.solve(model.q0, model.q1, lb=model.lb, ub=model.ub, **options)


def _solve_problem(problem: _typing.Any, warm_start: bool = False, **options: _typing.Any) -> float:
    if not options.keys().isdisjoint(["lb", "ub", "A_eq", "b_eq", "bounds", "A_ub", "b_ub"]):
        raise TypeError(
            "method='gtrs' takes lb, ub, A_eq, b_eq, bounds, A_ub and b_ub "
            "from the constraints alone"
        )
    began = _time.perf_counter()
    # A matrix that is written out serves more engines, and can be evaluated to every digit.
    may_keep_factors = options.get("method", "auto") == "auto" and options.get("rtol") != 0
    for model in _model.models(problem, may_keep_factors):
        prepared = _time.perf_counter()
        result = _solve_model(model, warm_start, options)
        if result is None or result.status != "stalled":
            break
    seconds = _time.perf_counter() - prepared
    problem.unpack(_solution(model, result))
    # CVXPY offers a custom method no public way to set this.
    nit, extra = 0 if result is None else result.nit, {"result": result}
    problem._solver_stats = _SolverStats("GTRS", seconds, prepared - began, nit, extra)
    return float(_np.asarray(problem.value).item())


_cp.Problem.register_solve("gtrs", _solve_problem)
