"""Mehrotra's interior-point method, which finds the face of a convex problem in a few dozen steps.

Its answer is only a start for the method of multipliers, which finishes it or finds why it failed.

S. Mehrotra, "On the implementation of a primal-dual interior point method", SIAM J. Optim. 2, 1992.
"""

from __future__ import annotations

import math

import numpy as np

from gtrs._inequalities.multipliers import Descent
from gtrs._inequalities.problem import Iterate

MOST_STEPS = 80
PATIENCE = 8  # the steps in which the error must halve
BOUNDARY_SHARE = 0.99  # of the way to the boundary, the longest step
WANTED, USABLE = 1e-12, 1e-5  # errors relative to the objective's change: to stop at, and to accept
# Relative to the curvature, the largest weight of a row and the least of a variable. They keep the
# matrix definite in floating point, and change only the steps and not the point that they tend to.
STIFFEST, SOFTEST = 1e7, 1e-13


def follow_path(descent: Descent, start: Iterate) -> Iterate | None:
    """A point near the optimum, whose multipliers are 0 off its face. None if there is none."""
    run, (q0, q1, lb, ub, sides) = descent.run, descent.problem
    n, x = sides.n, sides.clip(start.x)
    # q1 is the last constraint. If it has two ends, the start's multiplier chooses one.
    is_upper = lb == -math.inf or (ub < math.inf and start.gamma >= 0)
    low = np.append(sides.low, -math.inf if is_upper else lb)
    high = np.append(sides.high, ub if is_upper else math.inf)
    equal = np.flatnonzero(low == high)
    upper, lower = (np.flatnonzero(np.isfinite(end) & (low < high)) for end in (high, low))
    index = np.concatenate([upper, lower])
    signs = np.repeat([1.0, -1.0], (len(upper), len(lower)))
    ends = np.concatenate([high[upper], -low[lower]])
    if not len(index):
        return None

    length, flat = descent.scales.sizes(x, 1.0)
    metric = descent.scales.curvature(flat, 1.0, start.gamma)
    value, g1 = q1.at(x)
    stiffness = np.append(descent.scales.stiffness(metric), 1 / descent.softness(value, g1, metric))
    roots, caps = np.sqrt(stiffness[index]), STIFFEST * stiffness
    caps[:n] *= STIFFEST
    # Each slack starts at least as large as the worst violation, with equal products t z.
    values = np.append(sides.apply(start.x), value)
    gain = length * abs(q0.at(x)[1] / descent.scales.units).max()  # of a step of that length
    reach = max(((signs * values[index] - ends) * roots).max(), math.sqrt(gain))
    reach = reach or length * math.sqrt(flat)
    t = np.maximum(ends - signs * np.append(sides.apply(x), value)[index], reach / roots)
    z, w = reach**2 / t, np.zeros(len(equal))

    def gathered(parts: np.ndarray, of_equalities: np.ndarray) -> np.ndarray:
        total = np.bincount(index, parts, len(low))
        total[equal] = of_equalities
        return total

    best, least, waited = None, math.inf, 0
    first, marked = q0.at(x)[0], math.inf
    for _ in range(MOST_STEPS):
        (fun, g0), (value, g1) = q0.at(x), q1.at(x)
        values, y = np.append(sides.apply(x), value), gathered(signs * z, w)
        misses, gaps = signs * values[index] + t - ends, values[equal] - high[equal]
        r = g0 + y[-1] * g1 + sides.adjoint(y[:-1])
        violation = max((values - high).max(), (low - values).max(), 0.0)
        run.count(x, fun, y[-1], violation, float(np.linalg.norm(r)) / 2)
        error = t @ z + abs(misses) @ z + abs(gaps) @ abs(w) + r @ (r / metric)
        size = max(min(abs(fun - q0.form.c), max(abs(fun), abs(fun - first))), WANTED * reach**2)
        size *= r @ (r / metric) < USABLE * reach**2  # or else x may be running away
        if error < least:
            is_active = z > stiffness[index] * t
            on_face = gathered(signs * z * is_active, w)
            least, best = error, Iterate(x, y[-1], on_face[:-1]) if error < USABLE * size else None
        waited, marked = (0, error) if error < marked / 2 else (waited + 1, marked)
        if not error > WANTED * size or waited > PATIENCE:
            break

        run.poll()
        softened = t + z / caps[index]
        weights = gathered(z / softened, caps[equal])
        lift = math.sqrt(weights[-1]) * g1
        solve = descent.newton.solver(
            (1.0, y[-1]), SOFTEST * metric + weights[:n], weights[n:-1], lift
        )
        target = -t * z
        for is_predictor in (True, False):
            pull = gathered(signs * (target + z * misses) / softened, caps[equal] * gaps)
            d = solve(r + pull[-1] * g1 + sides.adjoint(pull[:-1]))
            rates = np.append(sides.apply(d), g1 @ d)
            change = misses + signs * rates[index]
            dz = (target + z * change) / softened
            dt = dz / caps[index] - change
            step = 1 / max((-dt / t).max(), (-dz / z).max(), BOUNDARY_SHARE)
            if is_predictor:
                step = min(step, 1.0)
                share = (t + step * dt) @ (z + step * dz) / (t @ z)
                target += share**3 * (t @ z) / len(t) - step * dt * dz
        step *= BOUNDARY_SHARE
        w = w + step * caps[equal] * (gaps + rates[equal])
        x, t, z = x + step * d, t + step * dt, z + step * dz
    return best
