"""`gtrs.torch.solve`: the shared forward pass and derivatives, as an autograd function."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from torch.autograd import forward_ad

from gtrs._differentiable import Solution
from gtrs._differentiable.derivatives import Operations, pull_back
from gtrs._differentiable.forward import Solved, solve_stacks
from gtrs._differentiable.inputs import as_complex, as_inputs
from gtrs._validation.stacks import NAMES


def solve(
    A0: Any, b0: Any, c0: Any, A1: Any, b1: Any, c1: Any, *, lb: Any = -math.inf, ub: Any = 0.0
) -> Solution:
    """Minimise ``q0(x)`` subject to ``lb <= q1(x) <= ub`` for every problem of a stack.

    Here ``qi(x) = x'Ai x + 2 bi'x + ci``, and the leading axes broadcast as in `gtrs.solve_batch`.
    The solve is in double precision on the CPU.

    Parameters
    ----------
    A0, A1 : Tensor or array_like of shape (..., n, n), or None for zero
        Every matrix stands for its symmetric part, even a triangular one.
    b0, b1 : Tensor or array_like of shape (..., n), or None for zero
        The linear terms.
    c0, c1, lb, ub : Tensor or array_like of shape (...)
        The constants and the bounds.

    Returns
    -------
    x, fun, multiplier, success : Tensor
        A named tuple, with the tensors' dtype and device. The first three are differentiable in
        every input. Where `success` is false all derivatives are 0, and where the optimality
        conditions are singular those of `x` and `multiplier` are.

    Examples
    --------
    The least value of ``2 b'x`` on the unit ball is ``-2 |b|``:

    >>> import torch
    >>> import gtrs.torch
    >>> b = torch.tensor([3.0, 4.0], requires_grad=True)
    >>> gtrs.torch.solve(None, b, 0, torch.eye(2), None, -1).fun.backward()
    >>> b.grad
    tensor([-1.2000, -1.6000])
    """
    if torch.compiler.is_dynamo_compiling():  # which would take NumPy's arrays for tensors
        return Solution(*torch.compiler.disable(solve)(A0, b0, c0, A1, b1, c1, lb=lb, ub=ub))
    values = A0, b0, c0, A1, b1, c1, lb, ub
    tensors = {name: v for name, v in zip(NAMES, values, strict=True) if torch.is_tensor(v)}
    dtype, device = _common_dtype(tensors), _common_device(tensors)
    inputs = as_inputs(torch, values, torch.is_tensor)
    stacks = [s if torch.is_tensor(s) else torch.tensor(s, device="cpu") for s in inputs.stacks]
    # Half precision has too little range for the derivatives' intermediate values.
    working = np.float64 if dtype == torch.float64 else np.float32
    solved = Solved(*_Solve.apply(working, device, *stacks))
    x = as_complex(solved.x) if inputs.is_complex else solved.x.to(dtype)
    return Solution(x, solved.fun.to(dtype), solved.multiplier.to(dtype), solved.success)


def _common_dtype(tensors: dict[str, Any]) -> Any:
    """The real dtype of the results: double, unless some tensor has a precision of its own."""
    inexact = [t.real.dtype for t in tensors.values() if t.is_floating_point() or t.is_complex()]
    return functools.reduce(torch.promote_types, inexact) if inexact else torch.float64


def _common_device(tensors: dict[str, Any]) -> Any:
    """As in PyTorch's own operations, a single number on the CPU goes with any device."""
    for name, tensor in tensors.items():
        if tensor.layout != torch.strided:
            raise TypeError(f"{name} has the layout {tensor.layout}. Pass {name}.to_dense().")
    placed = {name: t.device for name, t in tensors.items() if t.ndim or t.device.type != "cpu"}
    if len(set(placed.values())) > 1:
        found = ", ".join(f"{name} on {device}" for name, device in placed.items())
        raise ValueError(f"the tensors must be on one device, but found {found}")
    return next(iter(placed.values()), torch.device("cpu"))


def _matmul(A: Any, B: Any) -> Any:
    """A @ B, which autocast would compute in half precision."""
    kind = A.device.type
    if not (torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind)):
        return A @ B
    # Autocast would also lower this product's own derivatives, but it leaves doubles alone.
    wide = A.dtype if kind == "mps" else torch.float64  # Apple's GPUs have none
    with torch.autocast(kind, enabled=False):
        return (A.to(wide) @ B.to(wide)).to(A.dtype)


# The vmap of torch.autograd.functional has a rule for `cat`, and none for its alias `concatenate`.
_TORCH = Operations(torch.where, torch.cat, _matmul)


def _saved(tensors: Iterable[Any]) -> tuple[Solved, Any]:
    A1, *outputs = tensors
    solved = Solved(*outputs)
    return solved, A1.to(solved.x)


class _Solve(torch.autograd.Function):  # type: ignore[misc]
    """From a NumPy dtype, a device and the eight stacks, to the fields of `Solved`."""

    @staticmethod
    def forward(dtype: Any, device: Any, *stacks: Any) -> tuple[Any, ...]:
        solved = solve_stacks(dtype, *(s.cpu().double().numpy(force=True) for s in stacks))
        return tuple(torch.from_numpy(array).to(device) for array in solved)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Any, ...]) -> None:
        stacks, solved = inputs[2:], Solved(*output)
        ctx.devices = [stack.device for stack in stacks]
        ctx.set_materialize_grads(False)
        ctx.mark_non_differentiable(solved.success, solved.is_differentiable)
        ctx.save_for_backward(stacks[NAMES.index("A1")], *solved)
        ctx.save_for_forward(stacks[NAMES.index("A1")], *solved)

    @staticmethod
    def backward(ctx: Any, *cotangents: Any) -> tuple[Any, ...]:
        solved, A1 = _saved(ctx.saved_tensors)
        filled = [
            torch.zeros_like(output) if given is None else given
            for given, output in zip(cotangents[:3], solved[:3], strict=True)
        ]
        gradients = pull_back(_TORCH, solved, A1, [*filled, cotangents[3]])
        # Autograd itself sums each over the axes along which its input is shared.
        return None, None, *(g.to(d) for g, d in zip(gradients, ctx.devices, strict=True))

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> tuple[Any, ...]:
        """The transpose of `pull_back`."""
        # PyTorch calls this with forward mode off, which would make jacfwd of jacfwd silently 0.
        with forward_ad._set_fwd_grad_enabled(True):
            solved, A1 = _saved(forward_ad.unpack_dual(t).primal for t in ctx.saved_tensors)
            zeros = [torch.zeros_like(output) for output in solved[:4]]
            pull = functools.partial(pull_back, _TORCH, solved, A1)
            gradients, transposed = torch.func.vjp(pull, zeros)
            filled = tuple(
                torch.zeros_like(like) if given is None else given.to(like).expand_as(like)
                for given, like in zip(tangents[2:], gradients, strict=True)
            )
            return *transposed(filled)[0], None, None

    @staticmethod
    def vmap(
        info: Any, in_dims: tuple[int | None, ...], dtype: Any, device: Any, *stacks: Any
    ) -> tuple[Any, ...]:
        """The mapped axis becomes one more leading axis."""
        moved = [
            stack[None] if axis is None else stack.movedim(axis, 0)
            for stack, axis in zip(stacks, in_dims[2:], strict=True)
        ]
        return _Solve.apply(dtype, device, *moved), (0,) * len(Solved._fields)
