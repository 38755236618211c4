"""`solve_batch`: stacks of small dense problems, broadcast and solved on all cores."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from gtrs._batch_run import BatchRun
from gtrs._model.options import new_control
from gtrs._model.quadratic import Quadratic
from gtrs._model.result import BatchResult, Result
from gtrs._reductions.diagonalised import diagonalise
from gtrs._solve import solve
from gtrs._validation.numbers import Array, holds_single
from gtrs._validation.stacks import Stacks, as_stacks, without_repeats
from gtrs_ext._dense.batch import Batch
from gtrs_ext._gate.posed import Posed
from gtrs_ext._matrix.form import Form
from gtrs_ext._matrix.intake import from_dense

SAMPLE = 4  # members that are solved before shared matrices are diagonalised, for a multiplier
# Diagonalising pays from this many variables, members, and entries in all the members' matrices.
SHARED_SIZE, SHARED_MEMBERS, SHARED_ENTRIES = 5, 16, 20_000


def solve_batch(
    A0: Any,
    b0: Any,
    c0: Any,
    A1: Any,
    b1: Any,
    c1: Any,
    *,
    lb: Any = -math.inf,
    ub: Any = 0.0,
    A_eq: Any = None,
    b_eq: Any = None,
    workers: int | None = None,
    progress: bool = False,
) -> BatchResult:
    """Minimise ``q0(x)`` subject to ``lb <= q1(x) <= ub`` for every problem of a stack.

    Here ``qi(x) = x'Ai x + 2 bi'x + ci``. The leading axes of all inputs broadcast as in
    `numpy.linalg`, and what is shared is not copied. Matrices that all problems share are
    diagonalised once.

    Parameters
    ----------
    A0, A1 : array_like of shape (..., n, n), or None for zero
        A matrix that is not symmetric stands for its symmetric part; a single triangle is refused.
        A shared matrix may also be sparse or an operator.
    b0, b1 : array_like of shape (..., n), or None for zero
        The linear terms.
    c0, c1 : array_like of shape (...)
        The constants.
    lb, ub : array_like of shape (...)
        The bounds, which may be infinite or equal.
    A_eq : array_like of shape (..., m, n), optional
        With `b_eq`, the linear equalities ``A_eq @ x == b_eq``. Rows may be redundant.
    b_eq : array_like of shape (..., m), optional
        Their right-hand sides.
    workers : int, optional
        The number of threads; all cores by default. It does not change the results.
    progress : bool
        Whether to show a progress bar, which needs tqdm.

    Returns
    -------
    Result
        Its fields are arrays over the leading axes. `x`, `other_x` and `direction` have rows of
        NaN where there is none, and the last two are None if there is none at all. A problem whose
        data is not finite gets the status ``invalid``, and the others are solved. `history` is
        None.

    Examples
    --------
    The points of the unit circle that are nearest to two given ones:

    >>> import numpy as np
    >>> import gtrs
    >>> points = np.array([[3.0, 4.0], [0.4, -0.3]])
    >>> r = gtrs.solve_batch(np.eye(2), -points, 0, np.eye(2), None, 0, lb=1, ub=1)
    >>> r.success
    array([ True,  True])
    >>> r.x
    array([[ 0.6,  0.8],
           [ 0.8, -0.6]])
    """
    is_single = holds_single(A0), holds_single(A1)
    stacks = as_stacks((A0, A1), (b0, b1), (c0, c1), lb, ub, A_eq, b_eq)
    return solve_checked(stacks, is_single, workers, progress)


def solve_checked(
    stacks: Stacks, is_single: tuple[bool, bool], workers: int | None = None, progress: bool = False
) -> BatchResult:
    """`solve_batch`, for matrices that may have been widened from single precision."""
    views, shape, n, _ = stacks

    def solve_alone(index: Any) -> Result | None:
        at = {name: view[index] for name, view in views.items()}
        try:
            q0, q1 = (
                Quadratic(at[f"A{i}"].astype("f" if single else "d"), at[f"b{i}"], at[f"c{i}"])
                for i, single in enumerate(is_single)
            )
            constraints = {name: at[name] for name in ("lb", "ub", "A_eq", "b_eq")}
            return solve(q0, q1, workers=workers, **constraints)
        except ValueError:  # an entry is finite, but too large
            return None

    batch = Batch(stacks.in_order(), shape, n, new_control(workers=workers), is_single)
    run = BatchRun(batch, stacks, solve_alone)
    is_large = batch.size >= max(SHARED_MEMBERS, SHARED_ENTRIES / n**2) and n >= SHARED_SIZE
    if is_large and not any(is_single):
        _share_matrices(run)
    run.finish(progress)
    return run.result("A_eq" in views)


def _common(stack: Array) -> Array | None:
    """The matrix that every member has, if there is one."""
    distinct = without_repeats(stack, 2)
    first, last = (distinct[(index,) * (stack.ndim - 2)] for index in (0, -1))
    return first if np.array_equal(first, last) and (distinct == first).all() else None


def _share_matrices(run: BatchRun) -> None:
    views, common = run.stacks.views, {}
    for name in views.keys() & ("A0", "A1", "A_eq"):
        if (matrix := _common(views[name])) is None:
            return
        common[name] = np.ascontiguousarray(matrix)
    run.advance(SAMPLE)
    matrices = [from_dense(common[name]) for name in ("A0", "A1")]
    posed = [Posed(Form(A, None, 0.0)) for A in matrices if A is not None]
    if len(posed) == 2 and math.isfinite(multiplier := run.multiplier()):
        q0, q1 = posed
        if pair := diagonalise(q0, q1, common.get("A_eq"), multiplier):
            run.batch.share_matrices(pair, q0, q1)
            run.route = ("diagonalised",)
