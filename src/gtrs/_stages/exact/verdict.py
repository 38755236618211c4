"""What a search finds."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from gtrs._model.result import Status
from gtrs._validation.numbers import Array
from gtrs_ext._dense.conclusion import (
    ABOVE_UB,
    DOUBTFUL_INFEASIBILITY,
    FALLING,
    MINIMISER,
    TOO_DEGENERATE,
    UNDER_LB,
)


class Verdict(NamedTuple):
    status: Status
    message: str
    x: Array | None = None
    multiplier: float = math.nan
    gap: float = math.inf  # by which q0(x) may lie over the optimum, for the data as written out
    direction: Array | None = None
    rests_on_rank: bool = False  # it takes directions as null that are so only to within rounding


UNDECIDED = Verdict(Status.STALLED, TOO_DEGENERATE)
SLOPING = Verdict(Status.STALLED, DOUBTFUL_INFEASIBILITY)
TOO_CLOSE = Verdict(
    Status.STALLED,
    "No feasible point was found, but the bound is within rounding of the extreme of q1.",
)


def optimal(x: Array, multiplier: float, gap: float, message: str = MINIMISER) -> Verdict:
    return Verdict(Status.OPTIMAL, message, x, multiplier, gap)


def unbounded(x: Array | None, direction: Array | None) -> Verdict:
    ray = None if direction is None else np.ascontiguousarray(direction)
    return Verdict(Status.UNBOUNDED, FALLING, x, direction=ray)


def infeasible(side: int) -> Verdict:
    return Verdict(Status.INFEASIBLE, ABOVE_UB if side > 0 else UNDER_LB)
