"""The searches over gamma: TestXi, ApproxXi, ApproxGammaPlus and Minus, and ApproxZeta.

Where the paper halves a bracket, these keep the part of it that no cut excludes, which is smaller.
"""

from __future__ import annotations

import math

import numpy as np

from gtrs._engines.minimax.spectrum import (
    MAX_ROUNDS,
    RESOLUTION,
    OutsideAssumptions,
    Spectrum,
    Stalled,
)
from gtrs._validation.numbers import Array

# Multipliers stay under this many of the Spectrum's units, so that their cubes cannot overflow.
LARGEST_GAMMA = 2.0**150
# TestXi looks for a cut under this share of xi, to a tolerance of that share. Without one,
# lambda_min is at least their difference, which is over the xi / 2 that the paper asks for.
XI_LEVEL, XI_TOLERANCE = 3 / 4, 1 / 6
# Shares of the window. A step towards an end of Gamma aims at the first, and is accepted unless a
# cut lies under the second. The test's tolerance, the third, leaves lambda_min positive.
END_AIM, END_LEVEL, END_TOLERANCE = 3 / 4, 1 / 2, 1 / 4
# A window is at most this share of xi, so that gamma_hat itself lies well above it.
WIDEST_WINDOW = 1 / 8
# The solvers' first try at a well-conditioned A(gamma_hat): xi as a share of |A0|, and the largest
# |gamma| in the Spectrum's units.
FIRST_XI, FIRST_REACH = 1 / 8, 2
NO_DEFINITE_COMBINATION = (
    "The paper assumes that A0 + gamma A1 is positive definite for some multiplier gamma that the "
    "bounds allow, and to working precision none is. The problem may be unbounded or infeasible."
)
UNSETTLED = "The search over the multiplier did not settle: rounding hides the eigenvalues."


def clip(value: float, lower: float, upper: float) -> float:
    return min(max(value, lower), upper)


def find_gamma_hat(spectrum: Spectrum, xi: float, lower: float, upper: float) -> float | None:
    """TestXi: a gamma in [lower, upper] with lambda_min >= xi / 2, or None if none reaches xi."""
    for _ in range(MAX_ROUNDS):
        bracket = spectrum.above(xi, lower, upper)
        if bracket is None:
            return None
        # The middle, unless that is far out: a large gamma makes a large L.
        near = clip(0.0, *bracket)
        reach = max(abs(near), spectrum.unit) / 2
        gamma = (max(bracket[0], near - 2 * reach) + min(bracket[1], near + 2 * reach)) / 2
        level = max(xi, spectrum.resolution((1.0, gamma)))
        if spectrum.approx_eig((1.0, gamma), XI_TOLERANCE * level, XI_LEVEL * level) is None:
            return gamma
    raise Stalled(UNSETTLED)


def estimate_xi(
    spectrum: Spectrum, most: float, lower: float, upper: float, reach: float = math.inf
) -> tuple[float, float]:
    """ApproxXi: (xi, gamma_hat), with xi at least a quarter of min(most, max lambda_min).

    A finite `reach` limits |gamma|, and doubles whenever xi is halved: that prefers a
    well-conditioned A(gamma_hat) to a large xi.
    """
    xi = most
    while xi > 0:
        gamma = find_gamma_hat(spectrum, xi, max(lower, -reach), min(upper, reach))
        if gamma is not None:
            return min(most, spectrum.floor(gamma)), gamma
        if xi < RESOLUTION * spectrum.norm0:
            break
        xi, reach = xi / 2, 2 * reach
    raise OutsideAssumptions(NO_DEFINITE_COMBINATION)


def well_conditioned_gamma(spectrum: Spectrum, lower: float, upper: float) -> tuple[float, float]:
    """(xi, gamma_hat) as the solvers want them."""
    return estimate_xi(
        spectrum, FIRST_XI * spectrum.norm0, lower, upper, FIRST_REACH * spectrum.unit
    )


def find_end(spectrum: Spectrum, inside: float, outside: float, window: float) -> float:
    """ApproxGammaPlus or Minus: from a definite A(inside), how far gamma can go towards `outside`.

    lambda_min is proved positive at the result. Unless that is `outside`, it is also under the
    window, or under the resolution if that is larger.

    Each round goes to where the cuts reach 3/4 of the window. That is Newton's method from outside
    on a concave function, and a step halves either the function or its slope.
    """
    lower, upper = sorted((inside, outside))
    for _ in range(MAX_ROUNDS):
        bracket = spectrum.above(END_AIM * window, lower, upper, noise=END_AIM)
        gamma = inside if bracket is None else bracket[outside > inside]
        level = max(window, spectrum.resolution((1.0, gamma)))
        if gamma == inside:
            return gamma
        if spectrum.approx_eig((1.0, gamma), END_TOLERANCE * level, END_LEVEL * level) is None:
            return gamma
    raise Stalled(UNSETTLED)


def outer_ends(spectrum: Spectrum) -> tuple[float, float]:
    """The roots of the cuts: an interval that holds a Gamma that is not empty, for certain."""
    return spectrum.above(0.0, 0.0, math.inf, noise=0.0) or (math.inf, -math.inf)


def is_convex(spectrum: Spectrum) -> bool:
    """Whether A1 is positive semidefinite to working precision. If not, a cut bounds Gamma."""
    noise = spectrum.resolution((0.0, 1.0))
    falling = spectrum.latest.get(False)
    if falling is not None and falling.a1 < -noise:
        return False
    return noise == 0 or spectrum.approx_eig((0.0, 1.0), noise, -noise) is None


def estimate_zeta(spectrum: Spectrum, gamma_hat: float) -> float:
    """ApproxZeta: a bound in [gamma_plus, 2 gamma_plus]; inf if q1 is convex.

    A cut that falls from xi at gamma_hat to xi / 2 at some gamma in Gamma has its root within
    twice that distance.
    """
    if is_convex(spectrum):
        return math.inf
    find_end(spectrum, gamma_hat, outer_ends(spectrum)[1], spectrum.floor(gamma_hat) / 2)
    return outer_ends(spectrum)[1]


def approach_end(
    spectrum: Spectrum, gamma_hat: float, outside: float, span: float, delta: float
) -> float:
    """`find_end` to within delta, for an end that is at most `span` from gamma_hat.

    By concavity, gamma is within lambda_min(A(gamma)) span / xi of the end.
    """
    window = spectrum.floor(gamma_hat) * (min(delta / span, WIDEST_WINDOW) if span > 0 else 0)
    return find_end(spectrum, gamma_hat, outside, window)


def diagonal_ends(a0: Array, a1: Array, level: float = 0.0) -> tuple[float, float]:
    """The gamma >= 0 at which all of a0 + gamma a1 reach the level. Reversed if there is none."""
    rising, falling = a1 > 0, a1 < 0
    if (a0[a1 == 0] < level).any():
        return math.inf, -math.inf
    with np.errstate(over="ignore"):
        lower = ((level - a0[rising]) / a1[rising]).max(initial=0.0)
        upper = ((level - a0[falling]) / a1[falling]).min(initial=math.inf)
    return float(lower) + 0.0, float(upper) + 0.0  # without the sign of a zero


def diagonal_xi(a0: Array, a1: Array, most: float) -> tuple[float, float]:
    """(xi, gamma) that maximise xi = min(most, a0 + gamma a1), in O(n) time.

    Megiddo's method (SIAM J. Comput. 12, 1983): pair the lines, and find on which side of the
    median crossing the maximum lies. Half of the pairs then have a line that no longer matters.
    """
    most = float(a0[a1 == 0].min(initial=most))
    lower, upper = diagonal_ends(a0, a1, most)
    if most > 0 and lower <= upper:
        return most, lower
    lower, upper = diagonal_ends(a0, a1)
    if not (most > 0 and lower < upper):
        raise OutsideAssumptions(NO_DEFINITE_COMBINATION)
    lines = np.stack([a0, a1])[:, a1 != 0]
    while (half := lines.shape[1] // 2) > 0:
        first, second = lines[:, :half], lines[:, half : 2 * half]
        steep = np.where(first[1] >= second[1], first, second)  # the lower left of their crossing
        flat = np.where(first[1] >= second[1], second, first)
        with np.errstate(all="ignore"):
            crossings = np.nan_to_num((flat[0] - steep[0]) / np.abs(steep[1] - flat[1]))
        middle = clip(float(np.partition(crossings, half // 2)[half // 2]), lower, upper)
        if lines[1, np.argmin(lines[0] + middle * lines[1])] > 0:
            lower = middle
        else:
            upper = middle
        has_steep = crossings > lower
        has_flat = (crossings < upper) | ~has_steep
        lines = np.hstack([steep[:, has_steep], flat[:, has_flat], lines[:, 2 * half :]])
    gamma = upper if lines[1, 0] > 0 else lower
    return float((a0 + gamma * a1).min(initial=most)), gamma
