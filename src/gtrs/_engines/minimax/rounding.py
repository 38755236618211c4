"""From an iterate to both ends of the gap: a lower bound, and a feasible point."""

from __future__ import annotations

import math
from itertools import pairwise

from gtrs._engines.minimax.regularity import clip
from gtrs._engines.minimax.spectrum import Cut, Spectrum
from gtrs._validation.numbers import Array
from gtrs_ext._iterative.problem import Problem
from gtrs_ext._minimax.iterate import Iterate, curvatures, roots


def certified_bound(problem: Problem, spectrum: Spectrum, point: Iterate, gamma: float) -> float:
    """The best of q(gamma + s, x) - |r + s g1|^2 / mu(gamma + s) on the pieces of mu at gamma.

    At an end of Gamma mu is tiny, and a small step inside gains much.
    """
    value = point.lagrangian(gamma)  # first, since it may refine the gradients
    r_r, r_g1, g1_g1 = point.residual(gamma)
    mu = spectrum.floor(gamma)
    best = value - r_r / mu
    for (left, at_left), (right, at_right) in pairwise(spectrum.proved):
        if not left <= gamma <= right:
            continue
        miss = point.q1 - (problem.ub if (gamma or left + right) > 0 else problem.lb)
        slope = (at_right - at_left) / (right - left)
        # The derivative in s vanishes where slope s^2 + 2 mu s = level. Without such a point the
        # bound rises all the way to an end of the piece.
        curvature = g1_g1 - miss * slope
        if curvature > 0:
            level = (miss * mu * mu - 2 * r_g1 * mu + slope * r_r) / curvature
            stationary = roots(slope, mu, -level)
            step = stationary[0] if stationary else math.copysign(math.inf, level)
        else:
            step = math.copysign(math.inf, miss)
        other = clip(gamma + step, left, right)
        bound = point.lagrangian(other) - point.residual(other)[0] / spectrum.floor(other)
        best = max(best, bound)
    return best


def change_in_q1(spectrum: Spectrum, point: Iterate, gamma: float) -> float:
    """How much q1 can differ between x and the minimiser of q(gamma, .), within |r| / mu of x."""
    r_r, _, g1_g1 = point.residual(gamma)
    distance = math.sqrt(r_r) / spectrum.floor(gamma)
    return distance * (2 * math.sqrt(g1_g1) + spectrum.norm1 * distance)


def rounding_step(
    spectrum: Spectrum, point: Iterate, gamma: float, miss: float
) -> tuple[float, Array]:
    """The (alpha, d) that lowers q1 by `miss` at the least q0(x + alpha d); else alpha is 0.

    The paper's d is a null vector at an end of Gamma. Away from the ends g1 serves better.
    """
    g1, length = point.g1, math.sqrt(point.residual(gamma)[2])
    cuts = list(spectrum.latest.values())
    if 0 < length < math.inf:
        g1 /= length
        cuts.append(Cut(*curvatures(spectrum.pencil, g1), g1))
    least, best = math.inf, (0.0, g1)
    for cut in cuts:
        slope0, slope1 = point.slopes(cut.v)
        for alpha in roots(cut.a1, slope1, miss):
            # On the boundary q0 = q(gamma, .), which changes by 2 alpha r'd + alpha^2 d'A(gamma)d.
            cost = alpha * (2 * (slope0 + gamma * slope1) + alpha * cut.at((1.0, gamma)))
            if cost < least:
                least, best = cost, (alpha, cut.v)
    return best
