"""Says whether an enclosure bears out a result's claim, and if not, why."""

from __future__ import annotations

import math
from fractions import Fraction

from gtrs._verify.enclosure import Enclosure
from gtrs._verify.exact import ZERO, Exact, float_above, float_below, nearest_float
from gtrs._verify.problem import Problem
from gtrs._verify.tolerance import (
    MOST_ROUNDING,
    RELATIVE,
    ROUNDING,
    allowance,
    missed_rows,
    relative_scale,
    zero_level,
)

LONGER = 2**10  # the allowance at x counts up to this times that at a short minimiser


def verdict(problem: Problem, found: Enclosure) -> tuple[bool, str]:
    """x is judged on the problem as it was posed, which the enclosure may have restated."""
    status, lower, upper = found.hints.status, found.lower, found.upper
    if lower == math.inf:
        reason = _conflict(found) if found.plane.conflicts else "No point meets the constraints."
        return status == "infeasible", reason
    if upper == -math.inf:
        return status == "unbounded", "q0 falls without bound on the feasible set."
    if status == "infeasible":
        if upper < math.inf:
            return False, "The claim is false: a feasible point exists."
        return False, f"Infeasibility could not be proved. {_lower_obstacle(found)}"
    if status == "unbounded":
        if lower > -math.inf:
            return False, f"The claim is false: q0 is at least {float_below(lower):.9g}."
        return False, "No ray near the result's direction could be proved feasible and falling."
    if status not in ("optimal", "feasible"):
        return False, f"The status {status!r} makes no claim. {_summary(found)}"
    return _point_verdict(problem, found)


def _point_verdict(problem: Problem, found: Enclosure) -> tuple[bool, str]:
    hints, lower, upper = found.hints, found.lower, found.upper
    is_optimal = hints.status == "optimal"
    if hints.x is None or not math.isfinite(hints.fun) or not hints.lower_bound < math.inf:
        return False, f"The result lacks a valid x, fun or lower_bound. {_summary(found)}"
    fun = Fraction(hints.fun)
    rounding0, rounding1 = _allowances(problem, found)
    if (excess := abs(problem.excess(problem.q1.at(found.x)[0]))) > rounding1:
        return False, f"q1(x) misses its bound by {nearest_float(excess):.3g}. {_summary(found)}"
    if missed_rows(problem.equalities, hints.x, True):
        return False, f"x misses A_eq by more than rounding. {_summary(found)}"
    if missed_rows(problem.inequalities, hints.x, False):
        return False, f"x misses bounds or A_ub by more than rounding. {_summary(found)}"

    plain = RELATIVE * relative_scale(fun, found.at_origin)
    gamma = abs(found.best[1]) if found.best else ZERO
    tolerance = plain + min(rounding0 + gamma * rounding1, MOST_ROUNDING * abs(fun))
    if abs(fun) <= (zero := zero_level(problem, rounding0)):
        tolerance = max(tolerance, zero)
    claimed = Fraction(hints.lower_bound) if hints.lower_bound > -math.inf else None
    if abs(fun - found.at_x) > tolerance:
        return False, f"fun is not q0(x), which is {nearest_float(found.at_x):.12g}."
    if claimed is not None and claimed - tolerance > upper:
        return False, f"lower_bound is too high. {_summary(found)}"
    if fun + tolerance < lower or (is_optimal and fun - tolerance > upper):
        return False, f"fun is not the optimum. {_summary(found)}"
    if is_optimal and (claimed is None or fun - claimed > tolerance):
        return False, f"The gap between lower_bound and fun is open. {_summary(found)}"

    # Each of these must be under the optimum, or under a feasible point's value, to a tolerance.
    below = [v for v in (claimed, *((fun, found.at_x) if is_optimal else ())) if v is not None]
    if not isinstance(upper, Fraction) or (below and not isinstance(lower, Fraction)):
        return False, f"Undecided. {_summary(found)}"
    error = max([upper - fun, abs(fun - found.at_x), *(v - Fraction(lower) for v in below)])
    if error > tolerance:
        return False, f"Undecided: the enclosure is too wide. {_summary(found)}"
    subject = "The optimum is" if is_optimal else "lower_bound holds, and a feasible point has"
    note = ", which rests on the rounding allowance" if error > plain else ""
    return True, f"{subject} fun to within {float_above(error):.2g}{note}."


def _allowances(problem: Problem, found: Enclosure) -> tuple[Fraction, Fraction]:
    """The allowances of q0 and q1, capped in case x has drifted along a null vector."""
    points = [(found.x, 1)]
    bounds = [abs(b) for b in (problem.lb, problem.ub) if isinstance(b, Fraction)]
    if found.best is not None:
        z = found.best[0].point
        size = allowance(problem.q1, z.floats()) / Fraction(ROUNDING)
        if z.any() and abs(problem.excess(problem.q1.at(z)[0])) <= MOST_ROUNDING * size:
            points.append((z, LONGER))
    rounding0, rounding1 = (
        min(factor * allowance(q, z.floats()) for z, factor in points)
        for q in (problem.q0, problem.q1)
    )
    rounding1 += Fraction(ROUNDING) * min(bounds, default=ZERO)
    size = max([*bounds, abs(problem.q1.at(Exact.zeros(found.n))[0])])
    return rounding0, min(rounding1, MOST_ROUNDING * size) if size else rounding1


def _summary(found: Enclosure) -> str:
    lower, upper = float_below(found.lower), float_above(found.upper)
    words = [f"The optimum lies in [{lower:.12g}, {upper:.12g}]."]
    if upper == math.inf:
        words.append(_upper_obstacle(found))
    if lower == -math.inf or (upper < math.inf and not found.is_narrow()):
        words.append(_lower_obstacle(found))
    return " ".join(words)


def _lower_obstacle(found: Enclosure) -> str:
    if found.refusal is not None:
        return f"The problem is too large to verify: {found.refusal}."
    return "No multiplier that was tried gives a better lower bound that can be proved."


def _upper_obstacle(found: Enclosure) -> str:
    if found.plane.refusal is not None:
        return f"A_eq is too large to verify: {found.plane.refusal}."
    if not found.plane.holds.all():
        return "The rows of A_eq could be proved neither independent nor exactly redundant."
    return "No point near x could be proved feasible: the feasible set may have no interior."


def _conflict(found: Enclosure) -> str:
    return (
        "No point meets the equalities exactly: some rows are dependent, and their right-hand "
        f"sides disagree by {float(found.plane.disagreement):.2g} of their size."
    )
