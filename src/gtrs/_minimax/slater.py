"""Tells a multiplier that is large from one that is infinite. No claim rests on it."""

from __future__ import annotations

import math

from gtrs._minimax.spectrum import Spectrum
from gtrs_ext._krylov.lanczos import Lanczos
from gtrs_ext._minimax.iterate import Iterate

MOST_STEPS = 2048
CONVERGED = 1e-20  # |residual|^2, relative to that at the start
MARGIN = 1e-9  # of the violation: a depth within this is not told from 0
FLAT = 1e-6  # of |A1|: a negative curvature under this is not looked for


def depth_of_feasible_set(spectrum: Spectrum, point: Iterate, side: int, violation: float) -> float:
    """About the largest slack of a bound that x violates: 0 if it seems to have no interior.

    Conjugate gradients on side * q1 from x, in scalars alone, by way of the Lanczos matrix. The
    result is negative if the bound seems out of reach, and inf if nothing limits the slack.
    """
    lanczos, slope = Lanczos(spectrum.pencil), point.residual(0.0)[2]
    lanczos.begin(0.0, side, point.g1)
    doubt = MARGIN * violation + point.rounding()[1]
    # What rounding leaves of g1 may lie in the null space of A1, and must not be followed.
    enough = max(CONVERGED * slope, spectrum.resolution((0.0, 1.0)) ** 2 * point.squared_length())
    depth, pivot, coupling, steps = -violation, 1.0, 0.0, 0
    while slope > enough:
        if steps >= MOST_STEPS:
            return math.inf
        lanczos.advance(max(steps, 1))
        for alpha, beta in zip(
            *(row[steps:].tolist() for row in lanczos.tridiagonal()), strict=True
        ):
            pivot = alpha - coupling * coupling / pivot
            if not pivot > 0 or (depth := depth + slope / pivot) > doubt:
                return math.inf
            slope, coupling, steps = slope * (beta / pivot) * (beta / pivot), beta, steps + 1
            if slope <= enough:
                break
    flat = FLAT * spectrum.norm1
    if flat > 0 and spectrum.approx_eig((0.0, side), flat, -flat) is not None:
        return math.inf
    return depth if depth < -doubt else 0.0
