"""`gtrs.mpi.solve`: the ranks agree on the problem, and then each runs the subspace engine."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

from gtrs._model.options import (
    CALLER_OPTIONS,
    Observer,
    Options,
    as_count,
    as_nonnegative,
    as_seed,
    check_callback,
    check_make_preconditioner,
    new_control,
)
from gtrs._model.result import Result, result_of
from gtrs._validation.numbers import Array, as_bounds, as_finite, as_real, holds_complex
from gtrs._validation.operators import coarseness_of, real_product
from gtrs.mpi._group import Group
from gtrs.mpi._slices import Sizes, as_local_operator, as_slice, in_step, local_size, real_slice
from gtrs_ext._core.control import Control
from gtrs_ext._gate.gate import Gate
from gtrs_ext._matrix.distributed import OUT_OF_STEP, DistributedOperator
from gtrs_ext._matrix.form import Form
from gtrs_ext._subspace.solver import SubspaceSolver

METHOD = "subspace"


class Request(NamedTuple):
    """What a rank tells the others of its arguments."""

    size: int
    is_complex: bool
    maxiter: int | None
    seed: int
    has_callback: bool
    verbose: bool
    common: dict[str, Any]  # which must be the same on every rank


def solve(
    A0: Any,
    b0: Any,
    c0: float,
    A1: Any,
    b1: Any,
    c1: float,
    *,
    comm: Any = None,
    lb: float | None = -math.inf,
    ub: float | None = 0.0,
    **options: Any,
) -> Result:
    """Minimise ``q0(x)`` subject to ``lb <= q1(x) <= ub``, with x spread over the ranks of `comm`.

    Here ``qi(x) = x'Ai x + 2 bi'x + ci``. Every rank must call it. A whole vector is the ranks'
    slices in rank order, and no rank ever holds one.

    Parameters
    ----------
    A0, A1 : petsc4py.PETSc.Mat, callable or LinearOperator
        Symmetric. A function takes this rank's slice of ``v`` and returns its slice of ``A v``. It
        is called on every rank together, and does its own communication.
    b0, b1 : array_like, petsc4py.PETSc.Vec or None
        This rank's slices, of any length, even 0. None stands for zeros.
    c0, c1 : float
        The whole constants, the same on every rank.
    comm : mpi4py.MPI.Comm or petsc4py.PETSc.Comm, optional
        None is ``MPI.COMM_WORLD``.
    lb, ub : float
        As for `gtrs.solve`, and the same on every rank.
    **options
        Those of `gtrs.solve`, but for ``A_eq`` and ``b_eq``. ``x0`` is a slice. A preconditioner
        is given as `A0` is, or as a PETSc ``PC`` or ``KSP``. ``workers`` is 1 by default.

    Returns
    -------
    Result
        ``x``, ``other_x`` and ``direction`` are this rank's slices. All else is the same on every
        rank. An exception on one rank is raised on all of them.

    Examples
    --------
    Each rank holds two variables, and the matrices are diagonal, so products need no messages.

    >>> import numpy as np
    >>> import gtrs.mpi
    >>> d = np.array([-1.0, 2.0])
    >>> result = gtrs.mpi.solve(lambda v: d * v, np.zeros(2), 0, lambda v: v, None, -4)
    >>> print(result.status, round(result.fun, 6))
    optimal -4.0
    """
    group = Group(comm)
    return group.run(lambda: _solve_slice(group, A0, b0, c0, A1, b1, c1, lb, ub, options))


def _solve_slice(
    group: Group,
    A0: Any,
    b0: Any,
    c0: Any,
    A1: Any,
    b1: Any,
    c1: Any,
    lb: Any,
    ub: Any,
    keywords: dict[str, Any],
) -> Result:
    with group.together():
        options = _as_options(keywords)
        clock = _new_control(options, options.maxiter, options.time_limit, None, None)
        c0, c1, (lb, ub) = as_finite(c0, "c0"), as_finite(c1, "c1"), as_bounds(lb, ub)
        given = {"b0": b0, "b1": b1, "x0": options.x0}
        slices = {name: as_slice(value, name) for name, value in given.items()}
        request = _request(options, slices, (A0, A1), {"c0": c0, "c1": c1, "lb": lb, "ub": ub})
    requests = group.gather(request)
    _require_agreement(requests)
    sizes = _place_slice(group, requests)
    with group.together():
        b0, b1, x0 = (real_slice(array, name, sizes) for name, array in slices.items())

    q0 = Form(_operator(group, A0, "A0", sizes), b0, c0)
    q1 = Form(_operator(group, A1, "A1", sizes), b1, c1)
    preconditioner = make = None
    if options.preconditioner is not None:
        preconditioner = _operator(group, options.preconditioner, "preconditioner", sizes)
    if options.make_preconditioner is not None:
        make = _maker(group, options.make_preconditioner, sizes)

    printing = [rank for rank, each in enumerate(requests) if each.verbose][:1]
    read = functools.partial(result_of, is_complex=sizes.is_complex)
    observer = Observer(options.callback, group.rank in printing, read)
    is_watched = printing or any(each.has_callback for each in requests)
    maxiter = min((each.maxiter for each in requests if each.maxiter), default=None)
    watch = _watcher(group, observer) if is_watched else None
    control = _new_control(options, maxiter, None, watch, requests[0].seed)
    group.exchange.limit_time(clock.time_left, control.expire)
    control.route = (METHOD,)
    SubspaceSolver(q0, q1).solve(lb, ub, control, x0, preconditioner, make)
    Gate(q0, q1).decide(lb, ub, control)

    result = read(control)
    claim = repr((result.status, result.fun, result.lower_bound, result.multiplier, result.nmatvec))
    if len(set(group.gather(claim))) > 1:
        raise RuntimeError(OUT_OF_STEP)
    observer.close(result)
    return result


def _as_options(keywords: dict[str, Any]) -> Options:
    if unknown := keywords.keys() - CALLER_OPTIONS:
        name, known = min(unknown), ", ".join(CALLER_OPTIONS)
        raise TypeError(f"gtrs.mpi.solve has no option {name!r}. Its options are {known}.")
    options = Options(**keywords)
    if options.method not in ("auto", METHOD):
        raise ValueError(f"method must be 'auto' or {METHOD!r} on MPI, not {options.method!r}")
    check_callback(options.callback)
    if options.make_preconditioner is not None:
        check_make_preconditioner(options.make_preconditioner, options.preconditioner)
    return options


def _new_control(
    options: Options, maxiter: Any, time_limit: Any, observer: Any, seed: int | None
) -> Control:
    """Ranks usually fill the cores, so each takes one thread unless it asks for more."""
    workers = 1 if options.workers is None else options.workers
    tolerances = options.rtol, options.atol, options.failure_probability
    residual = as_nonnegative(options.sufficient_residual, "sufficient_residual")
    return new_control(*tolerances, maxiter, time_limit, observer, seed, workers, 1.0, residual)


def _request(
    options: Options,
    slices: dict[str, Array | None],
    matrices: tuple[Any, Any],
    common: dict[str, Any],
) -> Request:
    for name in ("rtol", "atol", "failure_probability", "sufficient_residual"):
        common[name] = as_real(getattr(options, name), name)
    for name in ("x0", "preconditioner", "make_preconditioner"):
        common[name] = "None" if getattr(options, name) is None else "given"
    return Request(
        local_size(slices, matrices),
        holds_complex(slices["b0"]) or holds_complex(slices["b1"]),
        None if options.maxiter is None else as_count(options.maxiter, "maxiter"),
        as_seed(options.rng),
        options.callback is not None,
        bool(options.verbose),
        common,
    )


def _require_agreement(requests: list[Request]) -> None:
    for rank, request in enumerate(requests):
        for name, first in requests[0].common.items():
            if request.common[name] != first:
                raise ValueError(
                    f"the ranks must agree on {name}, but it is {first} on rank 0 and "
                    f"{request.common[name]} on rank {rank}"
                )


def _place_slice(group: Group, requests: list[Request]) -> Sizes:
    lengths = [request.size for request in requests]
    if sum(lengths) == 0:
        raise ValueError("b0 is empty on every rank, so the problem has no variables")
    is_complex = any(request.is_complex for request in requests)
    reals = 1 + is_complex
    group.exchange.place_slice(reals * sum(lengths[: group.rank]), reals * sum(lengths))
    return Sizes(lengths[group.rank], sum(lengths), is_complex)


def _operator(group: Group, A: Any, name: str, sizes: Sizes) -> DistributedOperator:
    with group.together():
        operator = as_local_operator(A, name, sizes, group.cleanup)
    operator = in_step(operator, name, group.gather(holds_complex(operator)))
    return DistributedOperator(
        group.exchange,
        sizes.local * (1 + sizes.is_complex),
        real_product(operator, name, sizes.is_complex),
        group.fail_in_mid_step,
        name,
        max(group.gather(coarseness_of(operator))),
    )


def _maker(
    group: Group, make: Callable[[float], Any], sizes: Sizes
) -> Callable[[float], DistributedOperator]:
    def make_together(gamma: float) -> DistributedOperator:
        with group.together(may_communicate=True):
            made = make(gamma)
        return _operator(group, made, "the result of make_preconditioner", sizes)

    return make_together


def _watcher(group: Group, observer: Observer) -> Callable[[Control], None]:
    def watch(control: Control) -> None:
        with group.together(may_communicate=True):
            try:
                observer(control)
            except StopIteration:
                group.exchange.ask_to_stop()
        if group.exchange.is_asked_to_stop:
            raise StopIteration

    return watch
