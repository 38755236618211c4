"""What a search finds."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from gtrs._validation.numbers import Array
from gtrs_ext._core.kinds import Cause, Kind


class Outcome(NamedTuple):
    kind: Kind
    x: Array | None = None
    multiplier: float = math.nan
    gap: float = math.inf  # by which q0(x) may lie over the optimum, for the data as written out
    direction: Array | None = None
    other_x: Array | None = None
    witness: Array | None = None
    margin: float = 0.0
    rests_on_rank: bool = False  # it takes directions as null that are so only to within rounding
    cause: Cause = Cause.DEGENERATE

    @property
    def is_minimum(self) -> bool:
        """Whether it has a lower bound, attained or not."""
        return self.kind in (Kind.MINIMUM, Kind.INFIMUM)


UNDECIDED = Outcome(Kind.NOTHING)
SLOPING = Outcome(Kind.NOTHING, cause=Cause.CONSTRAINT_SLOPES)
TOO_CLOSE = Outcome(Kind.NOTHING, cause=Cause.BOUND_NEAR_EXTREME)


def minimum(x: Array, multiplier: float, gap: float) -> Outcome:
    return Outcome(Kind.MINIMUM, x, multiplier, gap)


def falling(x: Array | None, direction: Array | None) -> Outcome:
    ray = None if direction is None else np.ascontiguousarray(direction)
    return Outcome(Kind.CURVE, x, direction=ray)


def empty(side: int, extreme: Array, margin: float) -> Outcome:
    return Outcome(Kind.EMPTY, multiplier=side, witness=extreme, margin=margin)
