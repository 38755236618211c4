"""`solve_batch`: stacks of small dense problems, broadcast and solved on all cores."""

from __future__ import annotations

import contextlib
import math
import time
from typing import Any, cast

import numpy as np

from gtrs._model.options import new_control
from gtrs._model.result import STATUSES, BatchResult, Result
from gtrs._validation.numbers import holds_single, triangle_error
from gtrs._validation.stacks import as_stacks
from gtrs_ext._dense.batch import Batch

CHUNK_SECONDS = 0.05  # between looks at Ctrl-C and the progress bar
FIRST_CHUNK_ENTRIES = 2**14  # of one matrix stack: milliseconds, even if all are degenerate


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
    workers: int | None = None,
    progress: bool = False,
) -> BatchResult:
    """Minimise ``q0(x)`` subject to ``lb <= q1(x) <= ub`` for every problem of a stack.

    Here ``qi(x) = x'Ai x + 2 bi'x + ci``. The leading axes of all eight inputs broadcast as in
    `numpy.linalg`, and what is shared is not copied. Each problem is solved by the dense engine.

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
    return solve_widened((A0, A1), (b0, b1), (c0, c1), lb, ub, is_single, workers, progress)


def solve_widened(
    A: tuple[Any, Any],
    b: tuple[Any, Any],
    c: tuple[Any, Any],
    lb: Any,
    ub: Any,
    is_single: tuple[bool, bool],
    workers: int | None = None,
    progress: bool = False,
) -> BatchResult:
    """`solve_batch`, for matrices that may have been widened from single precision."""
    control = new_control(workers=workers)
    views, shape, n, is_complex = as_stacks(A, b, c, lb, ub)
    batch = Batch(views, shape, n, control, is_single)
    _run(batch, shape, n, progress)

    x, *numbers, nit, direction, other = (
        None if flat is None else flat.reshape(shape + flat.shape[1:])[()]
        for flat in batch.results(STATUSES)
    )
    if is_complex:
        x, direction, other = (v if v is None else v.view(complex) for v in (x, direction, other))
    nmatvec = np.zeros(shape, np.intp)[()]
    fields: Any = x, *numbers, nit, nmatvec, "dense", None, direction, None, ("dense",), other
    return cast(BatchResult, Result(*fields))


def _run(batch: Batch, shape: tuple[int, ...], n: int, progress: bool) -> None:
    """Solve in chunks, which grow until they last CHUNK_SECONDS."""
    done, count = 0, max(FIRST_CHUNK_ENTRIES // n**2, 1)
    with _progress_bar(batch.size) if progress else contextlib.nullcontext() as bar:
        while done < batch.size:
            count, start = min(count, batch.size - done), time.perf_counter()
            if triangle := batch.advance(count):
                member, matrix, upper = triangle
                index = ", ".join(str(i) for i in np.unravel_index(member, shape))
                error = triangle_error(f"A{matrix}", upper)
                raise ValueError(f"In problem [{index}], {error}") if shape else error
            done += count
            if bar is not None:
                bar.update(count)
            elapsed = max(time.perf_counter() - start, CHUNK_SECONDS / 4)
            count = math.ceil(count * CHUNK_SECONDS / elapsed)


def _progress_bar(total: int) -> Any:
    try:
        from tqdm.auto import tqdm
    except ImportError as error:
        raise ImportError("progress=True needs tqdm: pip install tqdm") from error
    return tqdm(total=total, unit="problem")
