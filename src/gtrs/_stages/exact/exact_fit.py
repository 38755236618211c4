"""A short cut for the commonest singular problem: a wide fit under a loose bound."""

from __future__ import annotations

import numpy as np

from gtrs._stages.exact.row_bases import GramBasis
from gtrs_ext._core.control import Control
from gtrs_ext._dense.posed import Posed
from gtrs_ext._dense.seminormal import MINIMISER, claim_minimiser
from gtrs_ext._matrix.form import Form


def _is_wide_fit(q: Form) -> bool:
    """Whether q is a positive multiple of |Mx - y|^2 plus a constant, for a wide dense M."""
    if len(q.squares) != 1 or (q.rest is not None and (q.rest.A.norm or q.rest.b.any())):
        return False
    (gram,) = q.squares
    is_plain = gram.W is None and gram.factor > 0 and isinstance(gram.M.source, np.ndarray)
    return is_plain and gram.M.rows < gram.n and gram.y is not None


def try_exact_fit(q0: Posed, q1: Posed, lb: float, ub: float, control: Control) -> bool:
    """Conclude `control` if M is well-conditioned, and the shortest x with Mx = y is feasible."""
    if not _is_wide_fit(q0.form) or q0.column_noise is not None:
        return False
    (gram,) = q0.form.squares
    x = np.zeros(gram.n)
    with np.errstate(all="ignore"):
        if (basis := GramBasis([gram.M.source], control.workers)).skew == np.inf:
            return False
        for _ in range(2):  # the second step leaves the square of the skew
            x = x - basis.inverse @ (gram.residual(x) @ basis.inverse) @ gram.M.source
    at0, at1 = q0.at(x), q1.at(x)
    if not (at1.excess(ub) <= 0 <= at1.excess(lb) and at1.is_within(lb, ub)):
        return False
    return claim_minimiser(control, q0.form, x, at0.value, 0.0, np.inf, at0.allowance, MINIMISER)
