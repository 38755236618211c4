"""Tells a multiplier that is large from one that is infinite. No claim rests on it."""

from __future__ import annotations

from enum import Enum, auto

from gtrs._engines.minimax.spectrum import Spectrum
from gtrs_ext._krylov.lanczos import Lanczos
from gtrs_ext._minimax.iterate import Iterate

MOST_STEPS = 2048  # a search that has not converged by then gives the benefit of the doubt
CONVERGED = 1e-20  # |residual|^2, relative to that at the start
MARGIN = 1e-9  # a depth within this share of the violation is not told from 0
FLAT = 1e-6  # a negative curvature under this share of |A1| is not looked for


class Interior(Enum):
    """What the depth of the feasible set, the largest slack of its bound, seems to be."""

    NOT_IN_DOUBT = auto()  # so it has not been looked for
    LIKELY = auto()  # positive, or the search found nothing that limits it
    TOO_THIN_TO_SEE = auto()  # 0, to rounding
    OUT_OF_REACH = auto()  # negative: no point meets the bound


def look_for_interior(spectrum: Spectrum, point: Iterate, side: int, violation: float) -> Interior:
    """Whether some point has slack in a bound that x violates.

    Conjugate gradients on side * q1 from x, in scalars alone, by way of the Lanczos matrix. `depth`
    is the slack at their iterate.
    """
    lanczos, slope = Lanczos(spectrum.pencil), point.residual(0.0)[2]
    lanczos.begin(0.0, side, point.g1)
    doubt = MARGIN * violation + point.rounding()[1]
    # What rounding leaves of g1 may lie in the null space of A1, and must not be followed.
    enough = max(CONVERGED * slope, spectrum.resolution((0.0, 1.0)) ** 2 * point.squared_length())
    depth, pivot, coupling, steps = -violation, 1.0, 0.0, 0
    while slope > enough:
        if steps >= MOST_STEPS:
            return Interior.LIKELY
        lanczos.advance(max(steps, 1))
        for alpha, beta in zip(
            *(row[steps:].tolist() for row in lanczos.tridiagonal()), strict=True
        ):
            pivot = alpha - coupling * coupling / pivot
            if not pivot > 0 or (depth := depth + slope / pivot) > doubt:
                return Interior.LIKELY
            slope, coupling, steps = slope * (beta / pivot) * (beta / pivot), beta, steps + 1
            if slope <= enough:
                break
    flat = FLAT * spectrum.norm1
    if flat > 0 and spectrum.approx_eig((0.0, side), flat, -flat) is not None:
        return Interior.LIKELY
    return Interior.OUT_OF_REACH if depth < -doubt else Interior.TOO_THIN_TO_SEE
