"""Checks a caller's A_eq and b_eq, and copies them."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from gtrs._validation.matrices import embedded, own_matrix
from gtrs._validation.numbers import Array, as_double, holds_complex, is_sparse
from gtrs._validation.vectors import as_vector, interleaved
from gtrs_ext._matrix.intake import plain_copy


class Equalities(NamedTuple):
    """A x = b, for an array or a canonical CSR array that nobody else holds."""

    A: Any
    b: Array

    @property
    def is_complex(self) -> bool:
        return holds_complex(self.A) or holds_complex(self.b)

    def on_real_variables(self, size: int, is_complex: bool) -> Equalities:
        """For a problem in `size` real variables, which are interleaved if it is complex."""
        n = size // (1 + is_complex)
        if self.A.shape[1] != n:
            raise ValueError(
                f"A_eq must have {n} columns, one for each variable, but has shape {self.A.shape}"
            )
        if not is_complex:
            return self
        return Equalities(embedded(self.A), interleaved(self.b, True))


def as_equalities(A_eq: Any, b_eq: Any) -> Equalities | None:
    """A vector stands for a single row, and a matrix may have no rows."""
    if A_eq is None and b_eq is None:
        return None
    if A_eq is None or b_eq is None:
        given, missing = ("b_eq", "A_eq") if A_eq is None else ("A_eq", "b_eq")
        raise ValueError(f"{given} was given without {missing}. Pass both, for A_eq @ x == b_eq.")
    if (plain := plain_copy(A_eq)) is not None:
        return Equalities(plain[0], as_vector(b_eq, "b_eq", len(A_eq)).copy())
    if callable(A_eq) or hasattr(A_eq, "matvec"):
        raise TypeError("A_eq must be a dense or sparse matrix, not an operator: it is factorised")
    if not is_sparse(A_eq):
        A_eq = np.atleast_2d(as_double(A_eq, "A_eq").copy())
    if len(A_eq.shape) == 2 and A_eq.shape[0] == 0:
        if (shape := as_double(b_eq, "b_eq").shape) not in ((0,), (0, 1)):
            raise ValueError(f"b_eq must be empty, as A_eq has no rows, but has shape {shape}")
        return Equalities(np.zeros(A_eq.shape), np.zeros(0))
    A = own_matrix(A_eq, "A_eq")[0]
    return Equalities(A, as_vector(b_eq, "b_eq", A.shape[0]).copy())
