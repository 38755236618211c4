"""A sparse matrix for models of many tiny terms, where SciPy's checks would take all the time."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from gtrs._validation.memory import require_memory
from gtrs._validation.numbers import Array, is_sparse

# From this many multiplications SciPy's product is the faster, and it merges repeated columns.
LARGE_PRODUCT = 5000
BYTES_PER_ENTRY = 48  # a column and a value, in the three copies that a product may hold at once


@dataclass(slots=True)
class Rows:
    """Compressed rows, real or complex. Entries that repeat a column add up. Never changed."""

    starts: Array
    columns: Array
    values: Array
    width: int

    @classmethod
    def of(cls, matrix: Any) -> Rows:
        """From a 2-D array or sparse matrix."""
        dtype = complex if matrix.dtype.kind == "c" else float
        if is_sparse(matrix):
            A = matrix.tocsr()
            starts, columns = A.indptr.astype(np.intp), A.indices.astype(np.intp)
            return cls(starts, columns, A.data.astype(dtype), A.shape[1])
        rows, columns = np.nonzero(matrix)
        return cls.from_entries(rows, columns, matrix[rows, columns].astype(dtype), matrix.shape)

    @classmethod
    def from_entries(
        cls, rows: Array, columns: Array, values: Array, shape: tuple[int, int]
    ) -> Rows:
        """`rows` is sorted."""
        return cls(rows.searchsorted(np.arange(shape[0] + 1)), columns, values, shape[1])

    @classmethod
    def uniform(cls, columns: Array, width: int, values: Array | None = None) -> Rows:
        """Row i has `values[i]`, or else ones, in `columns[i]`. Both arrays are 2-D."""
        values = np.ones(columns.size) if values is None else values.ravel()
        return cls(np.arange(len(columns) + 1) * columns.shape[1], columns.ravel(), values, width)

    @classmethod
    def stacked(cls, blocks: Sequence[Rows]) -> Rows:
        """One block under another."""
        if len(blocks) == 1:
            return blocks[0]
        starts, count = [], 0
        for block in blocks:
            starts.append(block.starts[:-1] + count)
            count += len(block.columns)
        return cls(
            np.concatenate([*starts, [count]]),
            np.concatenate([block.columns for block in blocks]),
            np.concatenate([block.values for block in blocks]),
            max(block.width for block in blocks),
        )

    def __len__(self) -> int:
        return len(self.starts) - 1

    @property
    def is_complex(self) -> bool:
        return self.values.dtype.kind == "c"

    @property
    def lengths(self) -> Array:
        return np.asarray(self.starts[1:] - self.starts[:-1])

    def with_values(self, values: Array) -> Rows:
        return Rows(self.starts, self.columns, values, self.width)

    def with_columns(self, columns: Array, width: int) -> Rows:
        return Rows(self.starts, columns, self.values, width)

    def real_and_imaginary(self) -> tuple[Rows, Rows]:
        return self.with_values(self.values.real), self.with_values(self.values.imag)

    def picked(self, rows: Array) -> Rows:
        """self[rows], in a time that depends on those rows alone."""
        if len(rows) == 1:
            first, last = self.starts[rows[0]], self.starts[rows[0] + 1]
            starts = np.array([0, last - first])
            return Rows(starts, self.columns[first:last], self.values[first:last], self.width)
        firsts = self.starts[rows]
        lengths = self.starts[rows + 1] - firsts
        starts = np.concatenate([[0], lengths.cumsum()])
        _require_room(starts[-1])
        entries = np.arange(starts[-1]) + (firsts - starts[:-1]).repeat(lengths)
        return Rows(starts, self.columns[entries], self.values[entries], self.width)

    def __matmul__(self, other: Rows) -> Rows:
        lengths = other.starts[self.columns + 1] - other.starts[self.columns]
        work = int(lengths.sum())
        if work >= LARGE_PRODUCT:
            _require_room(min(work, len(self) * other.width))
            return Rows.of(self._shared() @ other._shared())
        terms = other.picked(self.columns)
        values = terms.values * self.values.repeat(lengths)
        return Rows(terms.starts[self.starts], terms.columns, values, other.width)

    def transposed_times(self, w: Array) -> Array:
        """self' w, without conjugation."""
        terms = self.values * w.repeat(self.lengths)
        result = np.zeros(self.width, terms.dtype)
        np.add.at(result, self.columns, terms)
        return result

    def _shared(self) -> Any:
        return sp.csr_array((self.values, self.columns, self.starts), shape=(len(self), self.width))

    def tocsr(self) -> Any:
        """A copy with sorted columns, no repeats and no stored zeros."""
        A = self._shared().copy()
        A.sum_duplicates()
        A.eliminate_zeros()
        return A


def _require_room(entries: int) -> None:
    if entries > LARGE_PRODUCT:
        require_memory(BYTES_PER_ENTRY * float(entries), "the matrix of an affine expression")
