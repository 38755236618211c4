"""The table of routes, and the one loop that tries them until the gate makes a claim."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from gtrs._engines import compiled, small
from gtrs._engines.augmented import engine as augmented
from gtrs._engines.least_squares import engine as least_squares
from gtrs._engines.minimax.engine import solve_minimax
from gtrs._model.request import Request, Subproblems
from gtrs._reductions import diagonalised, kronecker, lift, row_space
from gtrs._reductions.equalities import ball, on_plane
from gtrs_ext._core.control import Halt
from gtrs_ext._dense.run import AUTO_DENSE_SIZE, HAND_OVER_SIZE, LARGEST_DENSE_SIZE


class Route(NamedTuple):
    name: str  # as in Result.route
    run: Callable[[Request], Subproblems | None]  # an engine has no subproblems
    applies: Callable[[Request], bool] | None = None


ROW_SPACE = (
    Route("row_space", row_space.solve_by_gram, row_space.applies),
    Route("row_space", row_space.solve_orthogonally, row_space.applies),
)
KRONECKER = Route("kronecker", kronecker.solve, kronecker.applies)
DIAGONALISED = Route("diagonalised", diagonalised.solve, diagonalised.is_earned)
AUGMENTED = Route("augmented", augmented.solve, augmented.applies)
LIFT = Route("lift", lift.solve_after_stall, lift.may_help)

# The routes of each plan are tried in turn.
ROUTES: dict[str, tuple[Route, ...]] = {
    "single precision": (Route("single_precision", lift.solve_single_precision),),
    "equalities": (
        DIAGONALISED,
        Route("householder", small.solve_eliminated, small.has_few_free),
        Route("elimination", on_plane.eliminate, on_plane.is_eliminated),
        Route("projected_lanczos", ball.solve, ball.applies),
        Route("projection", on_plane.project_first, on_plane.is_projected),
        AUGMENTED,
        Route("projection", on_plane.project, on_plane.gave_way),
        Route("elimination", on_plane.eliminate_densely, on_plane.may_hand_over),
        Route("projection", on_plane.project_in_even_units, on_plane.may_change_units),
        LIFT,
    ),
    "expanded": (DIAGONALISED, KRONECKER, Route("dense", compiled.solve_dense), LIFT),
    "squares": (
        DIAGONALISED,
        KRONECKER,
        *ROW_SPACE,
        Route("exact_fit", least_squares.solve_exact_fit, least_squares.is_wide_fit),
        Route("convex_fit", small.solve_fit, small.is_convex_fit),
        Route("seminormal", least_squares.solve_seminormal, least_squares.fits),
        Route("least_squares", least_squares.solve, least_squares.fits),
        LIFT,
    ),
    "iterative": (
        DIAGONALISED,
        KRONECKER,
        *ROW_SPACE,
        Route("convex_fit", small.solve_fit, small.is_small_dense_fit),
        Route("subspace", compiled.solve_subspace_first),
        Route("convex_fit", small.solve_fit, small.fit_takes_over),
        AUGMENTED,
        Route("subspace", compiled.solve_subspace, compiled.gave_way),
        Route("least_squares", least_squares.solve, least_squares.takes_over),
        Route("dense", compiled.solve_dense, compiled.dense_takes_over),
        Route("subspace", compiled.solve_subspace, compiled.gave_way_to_dense),
        LIFT,
    ),
    "minimax": (Route("minimax", solve_minimax),),
}


def plan_for(request: Request) -> str:
    """The key of ROUTES. It raises if `method` asks for more than the dense engine can hold."""
    problem, method = request.problem, request.method
    q0, q1, n = problem.q0, problem.q1, problem.q0.A.n
    if (q0.is_single or q1.is_single) and method != "minimax":
        return "single precision"
    if problem.rows is not None:
        return "equalities"
    if method == "minimax":
        return "minimax"
    if method == "subspace":
        return "iterative"
    if n > AUTO_DENSE_SIZE and not (q0.A.is_diagonal and q1.A.is_diagonal):
        if method == "auto" and not (n <= HAND_OVER_SIZE and row_space.applies(request)):
            return "iterative"
        if n > LARGEST_DENSE_SIZE and not row_space.applies(request):
            raise ValueError(
                f"method='dense' takes at most {LARGEST_DENSE_SIZE} real variables unless both "
                f"matrices are diagonal, and this problem has {n}. Use method='auto'."
            )
    return "squares" if least_squares.needs_posed_form(problem) else "expanded"


def drive(request: Request) -> None:
    """Conclude the request's Control. Only the gate turns a route's evidence into a claim."""
    problem, control = request.problem, request.control
    outer, products = control.route, control.nmatvec  # left by the reductions that have led here
    for name, run, applies in ROUTES[plan_for(request)]:
        if applies is not None and not applies(request):
            continue
        control.resume()
        control.route = path = (*outer, name)
        try:
            for subproblem in run(request) or ():
                subproblem.control.route = path
                drive(subproblem)
                control.route = subproblem.control.route
        except Halt:
            if control.running:  # it came out of a caller's function
                raise
        if problem.gate.decide(request.lb, request.ub, control):
            if (found := control.evidence).x is not None:
                first = problem.first or problem
                first.latest = name, control.nmatvec - products, found.multiplier
            return
        if control.is_halted:
            return
