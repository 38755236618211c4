"""The compiled dense and subspace engines as routes, each run once it is known to fit in memory."""

from __future__ import annotations

from gtrs._engines.augmented import engine as augmented
from gtrs._engines.least_squares.engine import needs_posed_form
from gtrs._engines.room import may_hand_over, require_dense_room, require_iterative_room
from gtrs._engines.small import fit_takes_over
from gtrs._model.request import Prepared, Request
from gtrs_ext._core.kinds import Cause
from gtrs_ext._dense.run import HAND_OVER_SIZE, run_dense
from gtrs_ext._matrix.matrix import Explicit
from gtrs_ext._subspace.solver import SubspaceSolver

# Rough times, in nanoseconds. No clock is read, so that a choice repeats.
STEP_TIME = 1.2e4  # a step of the iteration takes this, plus one for each stored entry
DENSE_TIME = (2e5, 200.0, 0.4)  # a dense solve that is not easy takes a + b n^2 + c n^3
FACTORED_PATIENCE = 2  # an iteration that can factorise is seldom far from its end


def solve_dense(request: Request) -> None:
    problem = request.problem
    require_dense_room(problem)
    run_dense(problem.q0, problem.q1, request.lb, request.ub, request.control)


def dense_takes_over(request: Request) -> bool:
    return may_hand_over(request) and not needs_posed_form(request.problem)


def _subspace_solver(problem: Prepared) -> SubspaceSolver:
    require_iterative_room(problem, "subspace")
    return SubspaceSolver(problem.q0, problem.q1, problem.q0.A.n <= HAND_OVER_SIZE)


def _dense_price(request: Request) -> float:
    """The steps that cost as much as a dense method; 0 if none is to cut the iteration short."""
    problem = request.problem
    A0, A1, n = problem.q0.A, problem.q1.A, problem.q0.A.n
    if n > HAND_OVER_SIZE or not problem.hands_over or request.method != "auto":
        return 0
    fixed, square, cube = DENSE_TIME
    steps = (fixed + n * n * (square + cube * n)) / (STEP_TIME + A0.work + A1.work)
    if isinstance(A0, Explicit) and isinstance(A1, Explicit):
        return FACTORED_PATIENCE * steps
    return n + steps  # an operator must be written out


def solve_subspace(request: Request, gives_way: bool = False, rival: float = 0) -> None:
    solver = request.problem.share(_subspace_solver)
    solver.take_vectors(request.problem.q0, request.problem.q1)
    solver.solve(
        request.lb, request.ub, request.control, request.x0, request.preconditioner,
        request.make_preconditioner, gives_way or request.gives_way, request.patience, rival,
    )  # fmt: skip
    request.guess = request.control.evidence.multiplier


def solve_subspace_first(request: Request) -> None:
    """It gives up early on a problem that the augmented engine or a dense method may take."""
    if augmented.may_apply(request):
        solve_subspace(request, True)
    else:
        solve_subspace(request, fit_takes_over(request), _dense_price(request))


def gave_way(request: Request) -> bool:
    """Whether the iteration gave up early for the augmented engine, which has failed."""
    is_early = request.control.evidence.cause == Cause.FACTOR_FAILED
    return is_early and not (request.gives_way or gave_way_to_dense(request))


def gave_way_to_dense(request: Request) -> bool:
    return request.problem.share(_subspace_solver).has_yielded
