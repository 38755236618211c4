"""`gtrs.jax.solve`: the shared forward pass as a callback, with the shared derivatives."""

from __future__ import annotations

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gtrs._differentiable import Solution
from gtrs._differentiable.derivatives import pull_back
from gtrs._differentiable.forward import Solved, solve_stacks
from gtrs._differentiable.inputs import as_complex, as_inputs
from gtrs._validation.stacks import CORE_AXES, NAMES


def solve(
    A0: Any, b0: Any, c0: Any, A1: Any, b1: Any, c1: Any, *, lb: Any = -math.inf, ub: Any = 0.0
) -> Solution:
    """Minimise ``q0(x)`` subject to ``lb <= q1(x) <= ub`` for every problem of a stack.

    Here ``qi(x) = x'Ai x + 2 bi'x + ci``, and the leading axes broadcast as in `gtrs.solve_batch`.
    The solve is in double precision on the CPU. It works under ``jit``, ``vmap``, ``grad`` and
    ``jacfwd``.

    Parameters
    ----------
    A0, A1 : array_like of shape (..., n, n), or None for zero
        Every matrix stands for its symmetric part, even a triangular one.
    b0, b1 : array_like of shape (..., n), or None for zero
        The linear terms.
    c0, c1, lb, ub : array_like of shape (...)
        The constants and the bounds.

    Returns
    -------
    x, fun, multiplier, success : jax.Array
        A named tuple, with the inputs' dtype and device. The first three are differentiable in
        every input. Where `success` is false all derivatives are 0, and where the optimality
        conditions are singular those of `x` and `multiplier` are.

    Examples
    --------
    The least value of ``2 b'x`` on the unit ball is ``-2 |b|``:

    >>> import jax
    >>> import jax.numpy as jnp
    >>> import gtrs.jax
    >>> least = lambda b: gtrs.jax.solve(None, b, 0, jnp.eye(2), None, -1).fun
    >>> print(jax.grad(least)(jnp.array([3.0, 4.0])))
    [-1.2 -1.6]
    """
    values = A0, b0, c0, A1, b1, c1, lb, ub
    inputs = as_inputs(jnp, values, lambda value: isinstance(value, jax.Array))
    typed = [value for value in values if isinstance(value, jax.Array | np.ndarray | np.generic)]
    dtype = jnp.finfo(jnp.result_type(float, *typed)).dtype  # real, even for complex input
    # Half precision has too little range for the derivatives' intermediate values.
    working = jnp.promote_types(dtype, jnp.float32)
    solved = _compiled(*(jnp.asarray(stack, working) for stack in inputs.stacks))
    x = as_complex(solved.x) if inputs.is_complex else solved.x.astype(dtype)
    return Solution(x, solved.fun.astype(dtype), solved.multiplier.astype(dtype), solved.success)


def _call_back(*stacks: Any) -> Any:
    leading = (s.shape[: s.ndim - axes] for s, axes in zip(stacks, CORE_AXES, strict=True))
    shape, n, dtype = np.broadcast_shapes(*leading), stacks[0].shape[-1], stacks[0].dtype

    def like(*core: int, kind: Any = dtype) -> Any:
        return jax.ShapeDtypeStruct(shape + core, kind)

    results = Solved(like(n), like(), like(), like(n + 1, n + 1), like(kind=bool), like(kind=bool))
    # Under vmap every stack gains a leading axis, of length 1 if it is not mapped: one batch.
    callback = functools.partial(solve_stacks, dtype)
    return jax.pure_callback(callback, results, *stacks, vmap_method="expand_dims")


def _push_forward(stacks: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Solved, Solved]:
    """The transpose of `pull_back`. For reverse mode JAX transposes it back."""
    solved, A1 = _solve(*stacks), stacks[NAMES.index("A1")]
    shape, n = solved.fun.shape, solved.x.shape[-1]
    spread = tuple(
        jnp.broadcast_to(tangent, shape + (n,) * axes)
        for tangent, axes in zip(tangents, CORE_AXES, strict=True)
    )
    transposed = jax.linear_transpose(lambda c: pull_back(jnp, solved, A1, c), solved[:4])
    x, fun, multiplier, inverse = transposed(spread)[0]
    flag = np.zeros(shape, jax.dtypes.float0)
    return solved, Solved(x, fun, multiplier, inverse, flag, flag)


_solve = jax.custom_jvp(_call_back)
_solve.defjvp(_push_forward)
_compiled = jax.jit(_solve)  # so that a caller without jit does not trace the formulas every time
