"""Whether an engine fits in memory. A refusal comes before any allocation."""

from __future__ import annotations

from gtrs._model.request import Prepared, Request
from gtrs._validation.memory import dense_workspace, require_memory
from gtrs_ext._dense.run import HAND_OVER_SIZE

BYTES_PER_VARIABLE = 450  # the vectors of the minimax engine, which has the most
UNGUARDED_SIZE = 100  # no engine needs more than a few MiB for this many variables


def require_iterative_room(problem: Prepared, engine: str) -> None:
    if (n := problem.q0.A.n) > UNGUARDED_SIZE:
        require_memory(
            BYTES_PER_VARIABLE * n, f"a problem in {n} variables, for the {engine} engine,"
        )


def require_dense_room(problem: Prepared) -> None:
    if (n := problem.q0.A.n) > UNGUARDED_SIZE:
        size = dense_workspace(n, problem.q0.A.is_diagonal and problem.q1.A.is_diagonal)
        require_memory(size, f"a problem in {n} variables, for the dense engine,")


def has_dense_room(problem: Prepared) -> bool:
    try:
        require_dense_room(problem)
    except ValueError:
        return False
    return True


def may_hand_over(request: Request) -> bool:
    """Whether a dense method may take over from an iteration that has stalled."""
    problem = request.problem
    return problem.hands_over and problem.q0.A.n <= HAND_OVER_SIZE and has_dense_room(problem)
