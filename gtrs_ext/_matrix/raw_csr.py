"""CSR arrays as they come through api.pxd: in any order, and not yet checked."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from gtrs_ext._matrix.intake import LARGEST_ENTRY, from_csr

if TYPE_CHECKING:
    from gtrs_ext._matrix.matrix import Explicit


def from_raw_csr(data: Any, indices: Any, indptr: Any, name: str) -> Explicit:
    """A copy with sorted rows and duplicates added up, or a ValueError with the one cause."""
    n = len(indptr) - 1
    if (matrix := from_csr(n, data, indices, indptr)) is not None:
        return matrix
    if indptr[0] != 0:
        raise ValueError(f"{name} has an indptr that starts at {indptr[0]}, not at 0")
    if (falls := indptr[1:] < indptr[:-1]).any():
        raise ValueError(f"{name} has an indptr that decreases after row {falls.argmax()}")
    if (outside := (indices < 0) | (indices >= n)).any():
        raise ValueError(f"{name} has the column index {indices[outside][0]}, but n = {n}")
    if not np.isfinite(data).all():
        raise ValueError(f"{name} has an entry that is not finite")

    from scipy.sparse import csr_array

    A = csr_array((data, indices, indptr), shape=(n, n), copy=True)
    A.sum_duplicates()
    A.eliminate_zeros()
    if (matrix := from_csr(n, A.data, A.indices, A.indptr)) is not None:
        return matrix
    pattern = A.astype(bool)
    rows, columns = (pattern > pattern.T).nonzero()
    if len(rows):
        i, j = rows[0], columns[0]
        raise ValueError(f"{name} needs a symmetric pattern, but has ({i}, {j}) without ({j}, {i})")
    raise ValueError(f"{name} has a row whose entries add up to over {LARGEST_ENTRY:g}")
