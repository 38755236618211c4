"""The constraint |Mx - y|^2 <= 0, which is the same problem as the equalities Mx = y."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp

from gtrs._reductions.equalities.plane import CHEAP_FACTORISATION, FEW_ROWS
from gtrs._reductions.equalities.rows import has_long_columns
from gtrs._validation.equalities import Equalities
from gtrs._validation.numbers import is_sparse
from gtrs_ext._matrix.form import Form
from gtrs_ext._matrix.maps import ExplicitMap

WRITTEN_OUT_ENTRIES = 2**20  # an operator M with up to this many entries is written out


def _explicit(M: Any) -> Any:
    """The entries of a sum of squares' M; None if factorising them could cost too much."""
    source = M.source
    if not isinstance(M, ExplicitMap):
        if M.rows * M.columns > WRITTEN_OUT_ENTRIES and M.rows > FEW_ROWS:
            return None
        is_wide = M.rows <= M.columns
        return (source.T @ np.eye(M.rows)).T if is_wide else source @ np.eye(M.columns)
    is_cheap = M.rows * M.rows * M.columns <= CHEAP_FACTORISATION or M.rows <= M.columns
    return None if is_sparse(source) and has_long_columns(source) and not is_cheap else source


def zero_side(form: Form, lb: float, ub: float) -> int:
    """1 or -1 if ub or lb asks for every one of q1's squares to be zero; else 0."""
    if not form.squares or ((rest := form.rest) is not None and (rest.A.norm or rest.b.any())):
        return 0
    level = 0.0 if rest is None else rest.c
    for side, bound in ((1, ub), (-1, lb)):
        if bound == level and all(
            gram.factor * side > 0 and gram.coarseness == 1 and _is_positive(gram.W)
            for gram in form.squares
        ):
            return side
    return 0


def _is_positive(W: Any) -> bool:
    """Whether a weight is known to be diagonal and not negative, or to be definite."""
    return W is None or W.lowest > 0 or (W.is_diagonal and W.lowest == 0)


def with_zero_residuals(form: Form, given: Equalities | None) -> Equalities | None:
    """The given equalities, then Mx = y for each square. None if an M is too costly for that."""
    blocks = [] if given is None else [given]
    for gram in form.squares:
        if (M := _explicit(gram.M)) is None:
            return None
        y = np.zeros(gram.M.rows) if gram.y is None else gram.y
        if gram.W is not None and gram.W.lowest == 0:
            weighted = np.flatnonzero(gram.W.diagonal_entries())  # type: ignore[arg-type]
            M, y = M[weighted], y[weighted]
        blocks.append(Equalities(M, y))
    matrices, b = [block.A for block in blocks], np.concatenate([block.b for block in blocks])
    if not any(map(is_sparse, matrices)):
        return Equalities(np.vstack(matrices), b) if len(b) else None
    stacked = sp.vstack([sp.csr_array(A) for A in matrices], format="csr")
    stacked.eliminate_zeros()
    return Equalities(stacked, b) if len(b) else None
