"""Lays the evidence of a run before the gate, which alone can make a claim of it."""

from __future__ import annotations

import math

import numpy as np

from gtrs._inequalities.run import Run
from gtrs._model.result import STATUSES, Status
from gtrs_ext._core.control import Control
from gtrs_ext._core.kinds import Cause, Kind

CONTRADICTION = "No point satisfies the constraints: a combination of them is proved impossible."
NO_POINT = "No feasible point was found, and none could be ruled out."


def is_claimed(run: Run, control: Control) -> bool:
    """Whether the gate makes a claim of what the run has found. It concludes `control`."""
    evidence, kind = control.evidence, Kind.NOTHING
    if run.best is not None:
        x, gamma, y = run.best.at
        gamma = gamma if run.best.is_stationary and not run.is_unbounded else math.nan
        y = y if math.isfinite(gamma) else np.zeros(len(y))
        evidence.replace(x, run.best.fun, gamma, run.ray, y)
        kind = Kind.CURVE if run.ray is None else Kind.RAY
        if not run.is_unbounded:
            kind = Kind.MINIMUM
            evidence.raise_bound(run.bound)
        if run.lifted is not None:
            evidence.rest_on(run.lifted)
    elif run.witness is not None:
        (x, gamma, y), margin = run.witness
        size, kind = abs(gamma) or 1.0, Kind.EMPTY
        evidence.show_empty(x, np.sign(gamma), margin / size, y / size)
    control.report(kind)
    return run.gate.decide(run.problem.lb, run.problem.ub, control)


def verdict(run: Run) -> tuple[Status, str]:
    """The status and the message. It leaves in `run` only what the gate has let stand."""
    control, evidence, best = run.control, run.control.evidence, run.best
    if run.inner_verdict is not None:
        return run.inner_verdict
    has_claim = is_claimed(run, control)
    if best is None:
        run.bound = math.inf if has_claim else run.bound
        return (
            (STATUSES[control.status], CONTRADICTION) if has_claim else (Status.STALLED, NO_POINT)
        )
    run.best = None if evidence.x is None else best._replace(fun=evidence.fun)
    run.bound = evidence.lower_bound
    if has_claim:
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
