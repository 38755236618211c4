"""`gtrs.jax.solve`: the shared forward pass as a callback, with the shared derivatives."""

from __future__ import annotations

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gtrs._differentiable import Solution
from gtrs._differentiable.derivatives import Operations, pull_back
from gtrs._differentiable.forward import Solved, solve_stacks
from gtrs._differentiable.inputs import as_complex, as_inputs
from gtrs._validation.stacks import CORE_AXES, NAMES

# On accelerators the default precision of a product is lower than that of float32.
_JAX = Operations(jnp.where, jnp.concatenate, functools.partial(jnp.matmul, precision="highest"))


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
    solved = _compiled(*zip(*(_arguments(stack, working) for stack in inputs.stacks), strict=True))
    x = as_complex(solved.x) if inputs.is_complex else solved.x.astype(dtype)
    fun, multiplier = solved.fun.astype(dtype), solved.multiplier.astype(dtype)
    return Solution(x, fun, multiplier, solved.success > 0)


def _arguments(stack: Any, dtype: Any) -> tuple[Any, Any]:
    """The stack in `dtype`, and for a constant that this may round, its bits; or else None.

    Without jax_enable_x64 no double can reach a callback, but a pair of 32-bit integers can.
    """
    if isinstance(stack, jax.Array) or dtype == np.float64:
        return jnp.asarray(stack, dtype), None
    with np.errstate(over="ignore"):
        return stack.astype(dtype), np.array(stack[..., None], float, order="C").view(np.uint32)


def _solve_on_host(dtype: Any, *stacks: Any) -> Solved:
    def unpacked(stack: Any) -> Any:
        return np.array(stack, order="C").view(float)[..., 0] if stack.dtype == np.uint32 else stack

    return solve_stacks(dtype, *map(unpacked, stacks))


def _ones(stacks: tuple[Any, ...]) -> Any:
    """A 1 for each problem, sharded as the batch is. A product with it passes that sharding on.

    JAX types what a callback returns, and the tangent of a shared input, as the same on every
    device. Under shard_map it would then leave out the sum over devices in a gradient.
    """
    firsts = (s[(..., *(0,) * axes)] for s, axes in zip(stacks, CORE_AXES, strict=True))
    return math.prod(jnp.ones_like(first) for first in firsts)


def _spread(array: Any, ones: Any, axes: int) -> Any:
    return array * ones.reshape(ones.shape + (1,) * axes)


def _call_back(stacks: tuple[Any, ...], bits: tuple[Any, ...]) -> Solved:
    """The flags come back as 0 or 1, since the tangent of a boolean cannot be sharded."""
    ones, n = _ones(stacks), stacks[0].shape[-1]

    def like(*core: int, kind: Any = ones.dtype) -> Any:
        return jax.ShapeDtypeStruct(ones.shape + core, kind)

    results = Solved(like(n), like(), like(), like(n + 1, n + 1), like(kind=bool), like(kind=bool))
    sent = (stack if exact is None else exact for stack, exact in zip(stacks, bits, strict=True))
    # Under vmap every stack gains a leading axis, of length 1 if it is not mapped: one batch.
    callback = functools.partial(_solve_on_host, ones.dtype)
    solved = jax.pure_callback(callback, results, *sent, vmap_method="expand_dims")
    return Solved(*(_spread(array, ones, array.ndim - ones.ndim) for array in solved))


def _push_forward(inputs: tuple[Any, Any], tangents: tuple[Any, Any]) -> tuple[Solved, Solved]:
    """The transpose of `pull_back`. For reverse mode JAX transposes it back."""
    solved, A1, ones = _solve(*inputs), inputs[0][NAMES.index("A1")], _ones(inputs[0])
    spread = tuple(
        _spread(tangent, ones, axes) for tangent, axes in zip(tangents[0], CORE_AXES, strict=True)
    )
    flagged = solved._replace(is_differentiable=solved.is_differentiable > 0)
    transposed = jax.linear_transpose(lambda c: pull_back(_JAX, flagged, A1, c), solved[:4])
    x, fun, multiplier, inverse = transposed(spread)[0]
    zeros = jnp.zeros_like(ones)
    return solved, Solved(x, fun, multiplier, inverse, zeros, zeros)


_solve = jax.custom_jvp(_call_back)
_solve.defjvp(_push_forward)
_compiled = jax.jit(_solve)  # so that a caller without jit does not trace the formulas every time
