"""The compiled dense and subspace engines as routes, each run once it is known to fit in memory."""

from __future__ import annotations

from gtrs._engines.augmented import engine as augmented
from gtrs._engines.least_squares.engine import needs_posed_form
from gtrs._engines.room import may_hand_over, require_dense_room, require_iterative_room
from gtrs._engines.small import fit_takes_over
from gtrs._model.request import Prepared, Request
from gtrs_ext._core.kinds import Cause
from gtrs_ext._dense.run import HAND_OVER_SIZE, run_dense
from gtrs_ext._subspace.solver import SubspaceSolver


def solve_dense(request: Request) -> None:
    problem = request.problem
    require_dense_room(problem)
    run_dense(problem.q0, problem.q1, request.lb, request.ub, request.control)


def dense_takes_over(request: Request) -> bool:
    return may_hand_over(request) and not needs_posed_form(request.problem)


def _subspace_solver(problem: Prepared) -> SubspaceSolver:
    require_iterative_room(problem, "subspace")
    return SubspaceSolver(problem.q0, problem.q1, problem.q0.A.n <= HAND_OVER_SIZE)


def solve_subspace(request: Request, gives_way: bool = False) -> None:
    solver = request.problem.share(_subspace_solver)
    solver.take_vectors(request.problem.q0, request.problem.q1)
    solver.solve(
        request.lb, request.ub, request.control, request.x0, request.preconditioner,
        request.make_preconditioner, gives_way or request.gives_way, request.patience,
    )  # fmt: skip
    request.guess = request.control.evidence.multiplier


def solve_subspace_first(request: Request) -> None:
    """It gives up early on a problem that a direct engine may take."""
    solve_subspace(request, augmented.may_apply(request) or fit_takes_over(request))


def gave_way(request: Request) -> bool:
    """Whether the iteration gave up early for a direct engine of this problem, which has failed."""
    return request.control.evidence.cause == Cause.FACTOR_FAILED and not request.gives_way
