"""Gamma to working precision, with the directions along which points of the hull are split."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import scipy.linalg

from gtrs._engines.minimax.regularity import (
    diagonal_ends,
    estimate_zeta,
    find_end,
    is_convex,
    outer_ends,
    well_conditioned_gamma,
)
from gtrs._engines.minimax.spectrum import RESOLUTION, OutsideAssumptions, Spectrum
from gtrs._validation.numbers import Array
from gtrs_ext._minimax.iterate import roots

DENSE_SIZE = 200  # up to here eigendecompositions take under a second
FALLBACK_SIZE = 1500  # and up to here under a minute
HALVINGS = 56  # these bisections narrow [0, 1] to the last bit
# How far outside a one-point Gamma, relative to the unit of gamma, a direction is taken. The hull
# then has points that need its closure, and this is about how near to those a split can come.
OUTSIDE = 2.0**-24


class Ends(NamedTuple):
    lower: float  # inf if Gamma is empty
    upper: float  # -inf if Gamma is empty
    is_convex: bool  # whether q1 is
    directions: list[Array]  # null vectors at the ends; or, without any, of negative curvature


def _empty(is_convex: bool, directions: list[Array]) -> Ends:
    return Ends(math.inf, -math.inf, is_convex, directions)


def _falling_in_both(spectrum: Spectrum, directions: list[Array]) -> list[Array]:
    """Add the combinations of two vectors on which the normalised A0 and A1 have equal curvature.

    If the two cuts exclude every gamma between them, that curvature is negative (Dines).
    """
    if len(directions) < 2:
        return directions
    u, v = directions
    Du, Dv = (spectrum.pencil.times(1.0, -spectrum.unit, w) for w in directions)
    return directions + [u + t * v for t in roots(float(v @ Dv), float(u @ Dv), float(u @ Du))]


def _of_diagonals(spectrum: Spectrum, a0: Array, a1: Array) -> Ends:
    lower, upper = diagonal_ends(a0, a1)
    with np.errstate(all="ignore"):
        crossings = -a0 / a1
    # The lines that cross 0 last from below and first from above. A level one under 0 never does.
    last = np.where(a1 > 0, crossings, np.where((a1 == 0) & (a0 < 0), np.inf, -np.inf)).argmax()
    first = np.where(a1 < 0, crossings, np.inf).argmin()
    directions = [np.eye(1, len(a0), int(place))[0] for place in (last, first)]
    if upper < lower <= upper * (1 + RESOLUTION):
        upper = lower
    if lower <= upper:
        return Ends(lower, upper, upper == math.inf, directions)
    return _empty(bool(a1.min() >= 0), _falling_in_both(spectrum, directions))


def _lowest(A: Array) -> tuple[float, Array]:
    values, vectors = scipy.linalg.eigh(A, subset_by_index=(0, 0), check_finite=False)
    return values[0], vectors[:, 0]


def _of_dense(spectrum: Spectrum) -> Ends:
    A0, A1 = spectrum.pencil.A0.toarray(), spectrum.pencil.A1.toarray()
    norm0, norm1 = (float(np.abs(A).sum(axis=0).max()) or 1.0 for A in (A0, A1))
    unit = norm0 / norm1
    # Without the null space that they share, A(gamma) is definite inside Gamma.
    _, sizes, rows = np.linalg.svd(np.vstack([A0 / norm0, A1 / norm1]), full_matrices=False)
    basis = rows[sizes > RESOLUTION].T if sizes[-1] <= RESOLUTION else np.eye(len(A0))
    if basis.size == 0:
        return Ends(0.0, math.inf, True, [])
    A0, A1 = (basis.T @ A @ basis for A in (A0 / norm0, A1 / norm1))
    convex = bool(_lowest(A1)[0] >= -RESOLUTION)

    # Maximise the concave lambda_min((1 - t) A0 + t A1) by the sign of its slope.
    left, right, beside = 0.0, 1.0, {}
    for _ in range(HALVINGS):
        t = (left + right) / 2
        value, v = _lowest((1 - t) * A0 + t * A1)
        slope = v @ (A1 - A0) @ v
        left, right = (t, right) if slope > 0 else (left, t)
        beside[slope > 0] = basis @ v
        if value > max(RESOLUTION, abs(slope) * (right - left)):  # over half of the maximum
            return _of_definite(A0, A1, t, convex, unit, basis)
        if right - left <= 2 * math.ulp(right):
            break
    if convex:  # with any gamma, Gamma would hold all larger ones
        return _empty(True, [basis @ _lowest(OUTSIDE * A0 + A1)[1]])
    if value < -RESOLUTION:
        return _empty(False, _falling_in_both(spectrum, list(beside.values())))
    gamma = 0.0 if _lowest(A0)[0] >= -RESOLUTION and t < OUTSIDE else t / (1 - t)
    near = [(1 - s) * A0 + s * A1 for s in (t - OUTSIDE, t + OUTSIDE)]
    return Ends(gamma * unit, gamma * unit, False, [basis @ _lowest(A)[1] for A in near])


def _of_definite(A0: Array, A1: Array, t: float, convex: bool, unit: float, basis: Array) -> Ends:
    """The extreme generalised eigenvectors are the null vectors, and their cuts give the ends."""
    vectors = scipy.linalg.eigh(A1 - A0, (1 - t) * A0 + t * A1, check_finite=False)[1]
    rising, falling = vectors[:, -1], vectors[:, 0]
    lower, upper = 0.0, math.inf
    if _lowest(A0)[0] < -RESOLUTION:
        lower = -float(rising @ A0 @ rising / (rising @ A1 @ rising))
    if not convex:
        upper = -float(falling @ A0 @ falling / (falling @ A1 @ falling))
    return Ends(lower * unit, upper * unit, convex, [basis @ rising, basis @ falling])


def _by_lanczos(spectrum: Spectrum) -> Ends:
    try:
        gamma_hat = well_conditioned_gamma(spectrum, 0.0, math.inf)[1]
    except OutsideAssumptions:
        if spectrum.above(-math.inf, 0.0, math.inf, noise=-1.0) is None:  # by more than rounding
            directions = [cut.v for cut in spectrum.latest.values()]
            convex = is_convex(spectrum)
            if len(directions) == 1 and not convex:  # then add the vector that showed it
                directions.append(spectrum.latest[False].v)
            return _empty(convex, _falling_in_both(spectrum, directions))
        if spectrum.pencil.A0.n <= FALLBACK_SIZE:
            return _of_dense(spectrum)
        raise OutsideAssumptions(
            f"With over {FALLBACK_SIZE} variables and matrices that are not diagonal, convex_hull "
            "needs a positive definite A0 + gamma A1, and to working precision there is none."
        ) from None
    zeta = estimate_zeta(spectrum, gamma_hat)
    for outside in (0.0,) if zeta == math.inf else (0.0, zeta):
        find_end(spectrum, gamma_hat, outside, 0.0)
    lower, upper = outer_ends(spectrum)
    if spectrum.ceiling(0.0) >= -spectrum.resolution((1.0, 0.0)):
        lower = 0.0
    directions = [cut.v for cut in spectrum.latest.values()]
    return Ends(lower, math.inf if zeta == math.inf else upper, zeta == math.inf, directions)


def find_ends(spectrum: Spectrum) -> Ends:
    if spectrum.diagonals is not None:
        return _of_diagonals(spectrum, *spectrum.diagonals)
    return _of_dense(spectrum) if spectrum.pencil.A0.n <= DENSE_SIZE else _by_lanczos(spectrum)
