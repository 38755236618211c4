"""Problems that between them take every path of the subspace engine, and ways to slice them."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from support.problems import planted, ring_laplacian

N = 120
EYE = sp.eye_array(N, format="csr")
L = ring_laplacian(N)
SIGNS = sp.diags_array(np.resize([2.0, -1.0, 1.0], N), format="csr")
WAVE = np.sin(np.arange(N))


class Case(NamedTuple):
    """The terms are (A, b, c), and the status and optimum come from the construction."""

    terms0: tuple[Any, np.ndarray, float]
    terms1: tuple[Any, np.ndarray, float]
    status: str = "optimal"
    optimum: float = math.nan
    lb: float = -math.inf
    ub: float = 0.0
    preconditioner: Any = None
    has_ray: bool = False


def _planted(S: Any, A1: Any, gamma: float, level: float = 0.0, **more: Any) -> Case:
    problem = planted(S, A1, gamma, level)
    return Case(problem.terms0, problem.terms1, "optimal", problem.optimum, **more)


def _in_units(case: Case, length: float) -> Case:
    """With x longer by this factor."""
    terms0, terms1 = ((A / length**2, b / length, c) for A, b, c in case[:2])
    return case._replace(terms0=terms0, terms1=terms1)


def _moved(case: Case, shift: np.ndarray) -> Case:
    """With x + shift for x, and q0 still 0 at the origin."""
    (A0, b0, _), (A1, b1, c1) = case[:2]
    terms1 = A1, b1 - A1 @ shift, c1 + shift @ (A1 @ shift - 2 * b1)
    optimum = case.optimum - shift @ (A0 @ shift - 2 * b0)
    return case._replace(terms0=(A0, b0 - A0 @ shift, 0.0), terms1=terms1, optimum=optimum)


def _padded(A: Any) -> Any:
    """A with its last variable taken out of it."""
    return sp.block_diag([A[:-1, :-1], [[0.0]]], format="csr")


def _cases() -> dict[str, Case]:
    zero, ones, last = np.zeros(N), np.ones(N), EYE.toarray()[-1]
    easy = _planted(L + EYE / 8, SIGNS, 2.0)
    preconditioned = easy._replace(preconditioner=np.linalg.inv((L + EYE).toarray()))
    halves = sp.block_diag([ring_laplacian(N // 2)] * 2, format="csr")
    sides = sp.diags_array(np.repeat([1.0, -1.0], N // 2), format="csr")
    # On the sphere WAVE'L WAVE = x'Lx, the point -WAVE is stationary with the multiplier 1.
    energy = WAVE @ L @ WAVE
    return {
        "easy": easy,
        "preconditioned": preconditioned,
        "tiny units": _in_units(preconditioned, 2.0**-100),
        "far from the origin": _moved(_planted(L + EYE / 8, EYE, 2.0), 100 * WAVE),
        "hard": _planted(L, SIGNS, 2.0),
        "hard ball": _planted(L, EYE, 2.0),
        "eigenvector": Case((L - 3 * EYE, zero, 0.0), (EYE, zero, -4.0), optimum=-12.0),
        "interior and singular": _planted(L, EYE, 0.0, -1.0),
        "interval": _planted(L + EYE / 8, SIGNS, -2.0, -1.0, lb=-1.0, ub=3.0),
        "linear constraint": _planted(L + EYE / 8, 0 * EYE, 2.0),
        "single multiplier": _planted(halves, sides, 2.0),
        "singular pair": Case((L, 2 * L @ WAVE, 0.0), (L, zero, -energy), optimum=-3 * energy),
        "unused variable": Case(
            (_padded(EYE), 2 * (last - ones), 0.0),
            (_padded(EYE), zero, 1.0 - N),
            optimum=3.0 - 3 * N,
        ),
        "infeasible": Case((SIGNS, ones, 0.0), (L + EYE, ones, N + 0.01), "infeasible"),
        "infeasible and singular": Case((sides, zero, 0.0), (L, zero, 1.0), "infeasible"),
        "unbounded": Case(
            (L - 2 * EYE, WAVE, 0.0), (L - EYE, WAVE, -1.0), "unbounded", has_ray=True
        ),
        "unbounded along a null vector": Case(
            (L, WAVE + 1, 0.0), (L, zero, -1.0), "unbounded", has_ray=True
        ),
        "unbounded in one variable": Case(
            (_padded(L + EYE), ones, 0.0), (_padded(EYE), zero, -1.0), "unbounded", has_ray=True
        ),
    }


CASES = _cases()
# The lengths of the slices, for each number of ranks.
SPLITS = {1: [(N,)], 2: [(N - 7, 7), (0, N)], 3: [(1, 70, N - 71), (33, 0, N - 33)]}


def rows_of(lengths: tuple[int, ...], rank: int) -> slice:
    return slice(sum(lengths[:rank]), sum(lengths[: rank + 1]))


def value(terms: tuple[Any, np.ndarray, float], x: np.ndarray) -> float:
    A, b, c = terms
    return float(x @ (A @ x + 2 * b) + c)


def check(case: Case, results: list[Any]) -> None:
    """Judge the results of all the ranks, in their order."""
    first = results[0]
    for name in ("status", "message", "fun", "lower_bound", "multiplier", "nit", "nmatvec"):
        assert len({repr(getattr(result, name)) for result in results}) == 1, name
    assert len({result.history.tobytes() for result in results}) == 1
    assert first.status == case.status, first.message
    if case.status == "infeasible":
        assert all(result.x is None for result in results)
        return
    x = np.concatenate([result.x for result in results])
    rounding = 1e-12 * (1 + abs(case.terms1[2]))
    assert case.lb - rounding <= value(case.terms1, x) <= case.ub + rounding
    if case.status == "optimal":
        scale = abs(case.optimum)
        assert abs(first.fun - value(case.terms0, x)) <= 1e-12 * scale
        assert first.lower_bound <= case.optimum + 1e-13 * scale
        assert first.fun <= case.optimum + 1e-9 * scale
    if case.has_ray:
        direction = np.concatenate([result.direction for result in results])
        assert abs(direction).max() == 1
        assert value(case.terms0, x + 1e4 * direction) < first.fun - 1e3
        assert value(case.terms1, x + 1e4 * direction) <= case.ub + 1e-4
