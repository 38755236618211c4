"""Small problems, built around a minimiser that depends smoothly on all eight inputs."""

import numpy as np

# The multiplier, and lb and ub as distances from q1(x).
KINDS = {
    "interior": (0.0, -np.inf, 1.0),
    "boundary": (0.7, -np.inf, 0.0),
    "equality": (-0.6, 0.0, 0.0),
    "equality without force": (0.0, 0.0, 0.0),
    "interval, upper": (1.3, -2.0, 0.0),
    "interval, lower": (-0.9, 0.0, 2.0),
    "interval, inside": (0.0, -1.0, 1.0),
}


def smooth_problem(kind, n=3, seed=0, is_complex=False):
    """[A0, b0, c0, A1, b1, c1, lb, ub], the minimiser and the multiplier. A1 is indefinite."""
    gamma, below, above = KINDS[kind]
    rng = np.random.default_rng([seed, list(KINDS).index(kind)])

    def normal(*shape):
        return rng.normal(size=shape) + (1j * rng.normal(size=shape) if is_complex else 0)

    M, x, b1 = normal(n, n), normal(n), normal(n)
    Q = np.linalg.qr(normal(n, n)).Q
    definite, A1 = M @ M.conj().T / n + np.eye(n), Q * np.linspace(-3, 3, n) @ Q.conj().T
    q1 = (x.conj() @ (A1 @ x + 2 * b1)).real + 0.5
    inputs = definite - gamma * A1, -definite @ x - gamma * b1, 0.25, A1, b1, 0.5
    return [np.array(v) for v in (*inputs, q1 + below, q1 + above)], x, gamma


def smooth_stack(kinds=KINDS, **options):
    """The eight stacks of one problem of each kind."""
    problems = [smooth_problem(kind, **options)[0] for kind in kinds]
    return [np.stack(column) for column in zip(*problems, strict=True)]


def with_separable_bounds(solve, stacks):
    """`solve` of eight positional inputs, whose lb follows ub in the problems with an equality.

    A gradient checker moves one input at a time, and lb alone cannot move past ub.
    """
    is_equality = stacks[6] == stacks[7]

    def wrapped(where, *inputs):
        lb, ub = inputs[6:]
        return solve(*inputs[:6], lb=where(is_equality, ub, lb), ub=ub)[:3]

    return wrapped
