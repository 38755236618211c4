"""SciPy's SuperLU, with its failures told apart, and its memory freed on the right thread."""

from __future__ import annotations

import threading
from typing import Any

import numpy as np
from scipy.sparse.linalg import splu

SYMMETRIC: Any = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}  # no pivoting

_local = threading.local()


class LU:
    """SciPy frees a factor's memory only on the thread that made it.

    So one that dies on another thread waits for its maker's next factorisation.
    """

    def __init__(self, factor: Any, orphans: list[Any]) -> None:
        self.factor, self._orphans, self._maker = factor, orphans, threading.get_ident()

    def solve(self, v: Any) -> Any:
        return self.factor.solve(v)

    def __del__(self, thread: Any = threading.get_ident) -> None:
        if thread() != self._maker:
            self._orphans.append(self.factor)


def factorised(A: Any, ordering: Any, **options: Any) -> LU | None:
    """The LU factors of a CSC array; None if a pivot is exactly 0.

    SciPy reports some failures to allocate as a RuntimeError too. They become a MemoryError.
    """
    orphans = _local.__dict__.setdefault("orphans", [])
    orphans.clear()
    A.indices, A.indptr = A.indices.astype(np.intc), A.indptr.astype(np.intc)
    try:
        return LU(splu(A, ordering, **options), orphans)
    except RuntimeError as error:
        if "singular" in str(error):
            return None
        raise MemoryError(str(error)) from None
