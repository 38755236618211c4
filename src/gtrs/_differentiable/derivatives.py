"""The derivative formulas, in operations that PyTorch and JAX share.

At a minimiser on a bound, with g = A1 x + b1,

    F = [A(gamma) x + b(gamma); (q1(x) - bound) / 2] = 0,    and    K = [A(gamma) g; g' 0]

is the Jacobian of F in (x, gamma). So d(x, gamma) = -K^-1 dF, where dF is the change in F at fixed
x and gamma. Inside the bounds gamma stays 0, and [A0^-1 0; 0 0] takes the place of K^-1. The change
in fun is that of the Lagrangian q0 + gamma (q1 - bound), also at fixed x and gamma.

K^-1 is an output of the forward pass like x, and has a derivative too: -K^-1 dK K^-1. The formulas
thus use only inputs and outputs whose derivatives they give, so a framework can differentiate them
again, to any order.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from gtrs._differentiable.forward import Solved


class Operations(NamedTuple):
    """A framework's functions, with NumPy's arguments."""

    where: Callable[..., Any]
    concatenate: Callable[..., Any]
    matmul: Callable[..., Any]  # in its operands' full precision


def pull_back(
    xp: Operations, solved: Solved, A1: Any, cotangents: Sequence[Any]
) -> tuple[Any, ...]:
    """A loss's gradients in A0, b0, c0, A1, b1, c1, lb and ub, each for every problem of the stack.

    `cotangents` are its gradients in x, fun, the multiplier and K^-1. The last is None unless a
    derivative is being differentiated. The result is linear in them, and forward mode is its
    transpose. Below, ``v_bar`` is the gradient in ``v``.
    """

    def masked(array: Any, axes: int) -> Any:
        """0 for the problems without a derivative. A product would let their NaNs through."""
        return xp.where(solved.is_differentiable[(..., *(None,) * axes)], array, 0)

    def times(A: Any, v: Any) -> Any:
        return xp.matmul(A, v[..., None])[..., 0]

    x, gamma, inverse = masked(solved.x, 1), masked(solved.multiplier, 0), solved.inverse
    x_bar = masked(cotangents[0], 1)
    fun_bar, gamma_bar = masked(cotangents[1], 0), masked(cotangents[2], 0)

    through_K = cotangents[3] is not None
    if through_K:
        K_bar = -_symmetric(xp.matmul(xp.matmul(inverse, masked(cotangents[3], 2)), inverse))
        A_bar, g_bar = K_bar[..., :-1, :-1], 2 * K_bar[..., :-1, -1]
        A1 = _symmetric(masked(A1, 2))
        x_bar = x_bar + times(A1, g_bar)
        gamma_bar = gamma_bar + (A1 * A_bar).sum((-2, -1))

    # The loss changes by w'(dA(gamma) x + db(gamma)) + fun_bar dq0(x) + q1_bar (dq1(x) - dbound).
    F_bar = -times(inverse, xp.concatenate([x_bar, gamma_bar[..., None]], -1))
    w, q1_bar = F_bar[..., :-1], F_bar[..., -1] / 2 + gamma * fun_bar
    gamma_w, x0, x1 = gamma[..., None] * w, fun_bar[..., None] * x, q1_bar[..., None] * x
    A0_bar, b0_bar = _symmetric_outer(w + x0, x), w + 2 * x0
    A1_bar, b1_bar = _symmetric_outer(gamma_w + x1, x), gamma_w + 2 * x1
    if through_K:
        A0_bar = A0_bar + A_bar
        A1_bar = A1_bar + gamma[..., None, None] * A_bar + _symmetric_outer(g_bar, x)
        b1_bar = b1_bar + g_bar
    lb_bar, ub_bar = xp.where(gamma < 0, -q1_bar, 0), xp.where(gamma < 0, 0, -q1_bar)
    return A0_bar, b0_bar, fun_bar, A1_bar, b1_bar, q1_bar, lb_bar, ub_bar


def _symmetric(A: Any) -> Any:
    return (A + A.mT) / 2


def _symmetric_outer(u: Any, v: Any) -> Any:
    half = (u / 2)[..., :, None] * v[..., None, :]
    return half + half.mT
