"""The minimum of a function over an affine set, with rounding errors never followed."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from gtrs._engines.least_squares.algebra import column_lengths, nonzero
from gtrs._engines.least_squares.function import Combination, Stacked
from gtrs._engines.least_squares.spaces import Span
from gtrs._engines.least_squares.whitening import Subspace
from gtrs._validation.numbers import Array
from gtrs_ext._gate.gate import EPS, null_curvature
from gtrs_ext._gate.posed import PosedValue

SLOPE_LEVEL = 64 * EPS  # a slope under this share of its terms is rounding
# A caller's own M'M has an eigenvalue at rounding level where M'y has a slope of sqrt(eps). Under
# this multiple of the rounding, a slope along such a direction proves nothing.
DOUBTFUL_SLOPE = 2.0**-24 / SLOPE_LEVEL
PLAIN_SLOPE = 2 * EPS / SLOPE_LEVEL  # a slope under this times its rounding shows no lost digits
MAX_STEPS = 8  # Newton steps; each has only the rounding of the last one to mend
LEAST_PROGRESS = 16.0  # the factor by which a step must lower the loss for another to follow


class Minimum(NamedTuple):
    x: Array  # the shortest minimiser
    loss: float  # by which x, being rounded, lies over the minimum
    flat: Span  # along which the function is constant

    @property
    def drops_rank(self) -> bool:
        """Whether it may be constant along `flat` only to within rounding."""
        return isinstance(self.flat, Subspace) and self.flat.dimension > 0


class Descent(NamedTuple):
    direction: Array  # along which the function falls without bound
    is_certain: bool


def is_sure(slope: float, rounding: float, function: Combination) -> bool:
    """Whether a slope along a flat direction, which is over its `rounding`, proves a descent."""
    used = [q for factor, q in function if factor]
    if any(q.is_coarse for q in used):
        return False
    return not any(q.may_cancel for q in used) or abs(slope) > DOUBTFUL_SLOPE * rounding


def _total(vectors: list[Array]) -> Array:
    return sum(vectors[1:], vectors[0])


def _length(v: Array) -> float:
    return float(column_lengths(v[:, None])[0])


def _slope_rounding(q: Stacked, at: PosedValue, flat: Span, may_cancel: bool) -> Array:
    """The slopes along `flat` that errors in q's data may cause."""
    roots = np.sqrt(q.posed.sizes)
    reach = _length((roots if may_cancel else np.sqrt(q.posed.rest_sizes)) * at.x)
    rounding = SLOPE_LEVEL * (flat.lengths(roots) * (at.misfit + reach) + flat.lengths(abs(q.b)))
    if q.posed.column_noise is not None:
        rounding += flat.lengths(np.sqrt(q.posed.column_noise)) * (at.misfit + may_cancel * reach)
    if q.posed.matrix_noise is not None:
        roots = np.sqrt(q.posed.matrix_noise)
        rounding += flat.lengths(roots) * _length(roots * at.x)
    return rounding


def possible_fall(q: Stacked, extreme: Minimum) -> float:
    """Past an extreme of q, by slopes along its flat directions that count as rounding."""
    if not (extreme.flat.dimension and q.b.any()):
        return 0.0
    lengths = extreme.flat.lengths(np.sqrt(q.posed.sizes))
    slopes = extreme.flat.slopes(at := q.at(extreme.x))
    if (abs(slopes) <= PLAIN_SLOPE * _slope_rounding(q, at, extreme.flat, False)).all():
        return 0.0
    slopes = slopes / nonzero(lengths)
    return float(slopes @ slopes) / null_curvature(q.coarseness)


def minimise(function: Combination, origin: Array, space: Span) -> Minimum | Descent:
    """Over origin + space."""
    convex = space.split(function)
    if isinstance(convex, np.ndarray):
        return Descent(convex, True)
    x, previous = origin, math.inf
    for steps in range(MAX_STEPS):
        x = np.ascontiguousarray(convex.shortened(x) if steps < 2 else x)
        values = [(factor, q, q.at(x)) for factor, q in function]
        step, loss = convex.newton(_total([f * convex.slopes(at) for f, _, at in values]))
        if not 0 < loss < previous / LEAST_PROGRESS or steps == MAX_STEPS - 1:
            break
        x, previous = x + step, loss
    if not (math.isfinite(loss) and all(math.isfinite(at.allowance) for _, _, at in values)):
        return Descent(step, False)

    flat = convex.flat
    if flat.dimension and not all(f > 0 and q.form.least > -math.inf for f, q in function):
        may_cancel = any(f * q.sign <= 0 for f, q in function if f)
        slopes = _total([f * flat.slopes(at) for f, _, at in values])
        rounding = _total(
            [abs(f) * _slope_rounding(q, at, flat, may_cancel) for f, q, at in values]
        )
        steepest = int(np.argmax(np.nan_to_num(abs(slopes) / rounding)))
        if abs(slopes[steepest]) > rounding[steepest]:
            direction = flat.step(-np.sign(slopes) * (np.arange(flat.dimension) == steepest))
            return Descent(direction, is_sure(slopes[steepest], rounding[steepest], function))
    return Minimum(x, loss, flat)
