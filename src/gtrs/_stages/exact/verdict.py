"""What a search finds."""

from __future__ import annotations

import math
from typing import NamedTuple

from gtrs._model.result import Status
from gtrs._validation.numbers import Array
from gtrs_ext._dense.seminormal import MINIMISER


class Verdict(NamedTuple):
    status: Status
    message: str
    x: Array | None = None
    multiplier: float = math.nan
    gap: float = math.inf  # by which q0(x) may lie over the optimum, for the data as written out
    direction: Array | None = None
    rests_on_rank: bool = False  # it takes directions as null that are so only to within rounding


UNDECIDED = Verdict(
    Status.STALLED, "Rounding errors hide the answer: the problem is too close to a degenerate one."
)
TOO_CLOSE = Verdict(
    Status.STALLED,
    "No feasible point was found, but the bound is within rounding of the extreme of q1.",
)
ELIMINATED = "x is a global minimiser, found by eliminating the constraint."


def optimal(x: Array, multiplier: float, gap: float, message: str = MINIMISER) -> Verdict:
    return Verdict(Status.OPTIMAL, message, x, multiplier, gap)


def unbounded(x: Array | None, direction: Array | None) -> Verdict:
    message = "q0 is unbounded below on the feasible set."
    return Verdict(Status.UNBOUNDED, message, x, direction=direction)


def infeasible(side: int) -> Verdict:
    where = "exceeds ub" if side > 0 else "is under lb"
    return Verdict(Status.INFEASIBLE, f"No point satisfies the constraint: q1 {where} everywhere.")
