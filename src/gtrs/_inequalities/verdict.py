"""Lays the evidence of a run before the gate, which alone can make a claim of it."""

from __future__ import annotations

import math

import numpy as np

from gtrs._inequalities.problem import Iterate
from gtrs._inequalities.run import Run
from gtrs._model.result import STATUSES, Status
from gtrs_ext._core.kinds import Cause, Kind

CONTRADICTION = "No point satisfies the constraints: a combination of them is proved impossible."
NO_POINT = "No feasible point was found, and none could be ruled out."


def _decide(run: Run, kind: Kind) -> bool:
    run.control.report(kind)
    return run.gate.decide(run.problem.lb, run.problem.ub, run.control)


def _shows_empty(run: Run, witness: Iterate, margin: float) -> bool:
    x, gamma, y = witness
    size = abs(gamma) or 1.0
    run.control.evidence.show_empty(x, np.sign(gamma), margin / size, y / size)
    return _decide(run, Kind.EMPTY)


def verdict(run: Run) -> tuple[Status, str]:
    """The status and the message. It leaves in `run` only what the gate has let stand."""
    control, evidence, best = run.control, run.control.evidence, run.best
    if run.inner_verdict is not None:
        return run.inner_verdict
    if best is None:
        if run.witness is not None and _shows_empty(run, *run.witness):
            run.bound = math.inf
            return STATUSES[control.status], CONTRADICTION
        return Status.STALLED, NO_POINT
    x, gamma, y = best.at
    if run.is_unbounded or not best.is_stationary:
        gamma = math.nan
    evidence.replace(x, best.fun, gamma, run.ray, y if math.isfinite(gamma) else np.zeros(len(y)))
    kind = Kind.CURVE if run.ray is None else Kind.RAY
    if not run.is_unbounded:
        kind = Kind.MINIMUM
        evidence.raise_bound(run.bound)
    is_claimed = _decide(run, kind)
    run.best = None if evidence.x is None else best._replace(fun=evidence.fun)
    run.bound = evidence.lower_bound
    if is_claimed:
        return STATUSES[control.status], control.message
    gap = run.options.unit * (evidence.fun - run.bound)
    if evidence.x is None or evidence.cause != Cause.DEGENERATE:
        return Status.STALLED, control.message
    if best.is_stationary and not run.problem.is_plainly_convex:
        return Status.FEASIBLE, (
            f"x is the best stationary point that was found, but a gap of {gap:.1e} to the lower "
            "bound remains, which no multiplier closes."
        )
    return Status.STALLED, f"A gap of {gap:.1e} to the lower bound could not be closed."
