"""Settles a point of the plane onto its bound, on the functions as they were posed."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from gtrs._reductions.equalities.plane import Plane
from gtrs._reductions.equalities.posed import FineValue, evaluate, is_explicit
from gtrs._reductions.equalities.twofold import DATA_ROUNDING, Twofold, exact
from gtrs._validation.numbers import Array
from gtrs_ext._matrix.form import Form

SETTLING_STEPS = 3  # onto the bound. Each is exact but for rounding, which the next removes
SETTLED_SHARE = 1 / 8  # a miss of the bound under this share of q1's rounding level is left alone


class PlanePoint(NamedTuple):
    x: Twofold  # on the plane. The caller gets its `high`, to which the rest refers
    q0: FineValue
    q1: FineValue
    is_feasible: bool  # as far as q1 goes


def _nearest_root(a: float, b: float, c: float) -> float:
    """The root of a t^2 + 2 b t + c that is nearest to 0, for b > 0; NaN if there is none."""
    discriminant = 1 - (a / b) * (c / b)
    return -(c / b) / (1 + math.sqrt(discriminant)) if discriminant >= 0 else math.nan


class Settler(NamedTuple):
    form0: Form
    form1: Form
    plane: Plane
    lb: float
    ub: float

    def point(self, x: Twofold) -> PlanePoint:
        q0, q1 = evaluate(self.form0, exact(x.high)), evaluate(self.form1, exact(x.high))
        violation = max(q1.over(self.ub), -q1.over(self.lb))
        return PlanePoint(
            x, q0, q1, violation <= q1.rounding < math.inf and math.isfinite(q0.rounding)
        )

    def _miss(self, point: PlanePoint, gamma: float) -> float:
        """q1 less the bound that gamma belongs to; without one, less the nearest feasible level."""
        if gamma and math.isfinite(gamma):
            return point.q1.over(self.ub if gamma > 0 else self.lb)
        return max(point.q1.over(self.ub), 0.0) + min(point.q1.over(self.lb), 0.0)

    def _harmless_miss(self, point: PlanePoint, gamma: float, loss: float) -> float:
        """One that is feasible and, if q1 is precise enough to tell, changes q0 by under `loss`."""
        harmless = SETTLED_SHARE * point.q1.rounding
        if not (0 < abs(gamma) < math.inf and is_explicit(self.form1)):
            return harmless
        terms = abs(point.x.high) @ abs(point.q1.whole.slope.high) + abs(point.q1.value)
        return min(harmless, max(loss / abs(gamma), DATA_ROUNDING * float(terms)))

    def settled(self, point: PlanePoint, gamma: float, loss: float) -> PlanePoint:
        """Moved within the plane onto gamma's bound, or into the feasible set."""
        given = point
        for _ in range(SETTLING_STEPS):
            miss = self._miss(point, gamma)
            if not self._harmless_miss(point, gamma, loss) < abs(miss) < math.inf:
                break
            d = self.plane.tangent(point.q1.whole.slope.high)
            d = d / (abs(d).max() or 1)
            slope = float(d @ point.q1.whole.slope.high)
            if not slope > DATA_ROUNDING * (abs(d) @ point.q1.whole.slope.terms):
                break
            t = _nearest_root(float(d @ self.form1.A.times(d)), slope, miss)
            if not math.isfinite(t):
                break
            point = self.point(self.plane.nearest(point.x.plus(exact(t * d))))
        if not (point.is_feasible or given.is_feasible):
            # Where q1's terms vanish at the answer, only exact zeros are feasible.
            x = given.x._replace(terms=np.full(self.plane.n, given.x.terms.max()))
            point = self.point(x.flushed(DATA_ROUNDING))
        return point if point.is_feasible else given

    def slope(self, point: PlanePoint, gamma: float) -> Array:
        """Half of the gradient of q0 + gamma q1."""
        return np.asarray(point.q0.whole.slope.high + gamma * point.q1.whole.slope.high)

    def lagrangian(self, point: PlanePoint, gamma: float, multipliers: Array) -> float:
        """The Lagrangian's value, which the rounding of x changes only to second order."""
        value = point.q0.value + (gamma * self._miss(point, gamma) if gamma else 0.0)
        return value - 2 * float(multipliers @ self.plane.residual(exact(point.x.high)).high)
