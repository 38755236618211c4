"""The judge that the tests share: a result must be borne out by `gtrs.verify`."""

from __future__ import annotations

import math
from typing import Any

import gtrs


def assert_verified(
    q0: gtrs.Quadratic,
    q1: gtrs.Quadratic,
    result: gtrs.Result,
    status: str = "optimal",
    *,
    gap: float = math.inf,
    **constraints: Any,
) -> Any:
    """The result has this status, and `verify` confirms it. Returns the enclosure.

    `gap` tightens its tolerance: `fun` and `lower_bound` may miss the enclosure by that share of
    `fun`. For a solve with operators, pass the same functions with their matrices.
    """
    assert result.status == status, result.message
    proof = gtrs.verify(q0, q1, result, **constraints)
    assert proof.verified, f"{proof.message} The solver said: {result.message}"
    if status == "optimal" and gap < math.inf:
        slack = gap * abs(result.fun)
        assert proof.lower - slack <= result.lower_bound, proof
        assert proof.lower - slack <= result.fun <= proof.upper + slack, proof
        assert result.lower_bound <= proof.upper + slack, proof
    return proof


def is_verified(
    q0: gtrs.Quadratic, q1: gtrs.Quadratic, result: gtrs.Result, slack: float, **constraints: Any
) -> bool:
    """For degenerate problems, which `verify` cannot always decide. The caller counts those.

    It fails if the enclosure refutes the status, or `fun` or `lower_bound` by more than `slack`.
    """
    proof = gtrs.verify(q0, q1, result, **constraints)
    note = f"{result.status}, with {result.lower_bound} <= {result.fun}. {proof.message}"
    if result.status == "infeasible":
        assert proof.upper == math.inf, note
    elif result.status == "unbounded":
        assert proof.lower == -math.inf, note
    else:
        assert result.lower_bound <= proof.upper + slack, note
    if result.status == "optimal":
        assert proof.lower - slack <= result.fun <= proof.upper + slack, note
    return proof.verified
