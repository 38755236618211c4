"""Lays the evidence of a run before the gate, which alone can make a claim of it.

The gate knows linear constraints as equalities. So it gets those that have a multiplier, each at
the end that the multiplier's sign belongs to, and any that the point violates, which it refuses.
"""

from __future__ import annotations

import math

import numpy as np

from gtrs._inequalities.duality import gap_allowance
from gtrs._inequalities.problem import Iterate
from gtrs._inequalities.run import Run
from gtrs._model.result import STATUSES, Status
from gtrs._validation.numbers import Array
from gtrs_ext._core.kinds import Cause, Kind
from gtrs_ext._gate.gate import Gate, present_minimum

CONTRADICTION = "No point satisfies the constraints: a combination of them is proved impossible."
NO_POINT = "No feasible point was found, and none could be ruled out."


def _decide(run: Run, kind: Kind, face: Array) -> bool:
    q0, q1, lb, ub, sides = run.problem
    run.control.report(kind)
    return Gate(q0.form, q1.form, sides.equalities(face)).decide(lb, ub, run.control)


def _shows_empty(run: Run, witness: Iterate, margin: float) -> bool:
    x, gamma, y = witness
    face = np.sign(y)
    nu = y[face != 0] / (abs(gamma) or 1)
    run.control.evidence.show_empty(x, np.sign(gamma), margin / (abs(gamma) or 1), nu)
    return _decide(run, Kind.EMPTY, face)


def _shows_unbounded(run: Run, x: Array, fun: float) -> bool:
    sides = run.problem.sides
    face = sides.violated(x)
    if run.ray is not None:
        face = np.where(face, face, sides.cone().violated(run.ray))
    run.control.evidence.replace(x, fun, math.nan, run.ray)
    return _decide(run, Kind.CURVE if run.ray is None else Kind.RAY, face)


def _shows_minimum(run: Run, at: Iterate, fun: float) -> bool:
    (q0, q1, lb, ub, sides), control, (x, gamma, y) = run.problem, run.control, at
    face = sides.violated(x)
    if math.isfinite(gamma):
        face = np.where(face, face, np.sign(y))
    control.evidence.replace(x, fun, gamma, None, y[face != 0])
    control.evidence.raise_bound(run.bound)
    if _decide(run, Kind.MINIMUM, face):
        return True
    if control.evidence.x is None or control.evidence.cause != Cause.DEGENERATE:
        return False
    # Only the gap is left. The rounding of the constraints, times their multipliers, adds to it.
    at0, at1 = q0.posed.at(x), q1.posed.at(x)
    noise = gap_allowance(run.problem, at) - at0.allowance
    control.resume()
    present_minimum(control, at0, at1, lb, ub, gamma, at0.excess(run.bound), max(noise, 0.0))
    return _decide(run, Kind.MINIMUM, 0 * face)


def verdict(run: Run) -> tuple[Status, str]:
    """The status and the message. It leaves in `run` only the bound that the gate has let stand."""
    control, best = run.control, run.best
    if run.inner_verdict is not None:
        return run.inner_verdict
    if best is None:
        if run.witness is not None and _shows_empty(run, *run.witness):
            run.bound = math.inf
            return STATUSES[control.status], CONTRADICTION
        return Status.STALLED, NO_POINT
    at = best.at if best.is_stationary else best.at._replace(gamma=math.nan)
    if run.is_unbounded:
        is_claimed = _shows_unbounded(run, at.x, best.fun)
    else:
        is_claimed = _shows_minimum(run, at, best.fun)
    if is_claimed:
        return STATUSES[control.status], control.message
    if control.evidence.x is None:
        run.best = None
        return Status.STALLED, control.message
    gap = run.options.unit * (best.fun - run.bound)
    if not gap > run.options.unit * gap_allowance(run.problem, at):
        run.bound = -math.inf
        return Status.STALLED, control.message
    is_stationary = best.is_stationary and control.evidence.cause == Cause.DEGENERATE
    if is_stationary and not run.problem.is_plainly_convex:
        return Status.FEASIBLE, (
            f"x is the best stationary point that was found, but a gap of {gap:.1e} to the lower "
            "bound remains, which no multiplier closes."
        )
    return Status.STALLED, f"A gap of {gap:.1e} to the lower bound could not be closed."
