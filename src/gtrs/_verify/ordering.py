"""Chooses between a dense and a sparse factor, or refuses, before either is computed."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import spilu

from gtrs._validation.numbers import Array
from gtrs._verify.exact import TooLarge
from gtrs._verify.matrices import require_room

LARGEST_DENSE_ORDER = 8192
DENSE_BYTES = 64  # for each entry: the terms, their sum, the factor and its check
SPARSE_BYTES = 120  # for each entry of L: SuperLU's factors, our copies and the check
DENSE_SPEED = 70  # n^3 over this is the dense work, in multiplications of a sparse product
MOST_WORK = LARGEST_DENSE_ORDER**3 / DENSE_SPEED  # about half a minute for each factor
NARROW_BAND = 48  # up to this width, no better order is sought
HUB_DEGREE = 10  # times sqrt(n): a variable with more neighbours is eliminated last
# A low guess at the order of the dense block that ends a factor, as a share of the band's width.
CLIQUE_SHARE = 0.25
WITHOUT_PIVOTING: Any = {"diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}


class Plan(NamedTuple):
    order: Array | None  # None for a dense factor
    work: float


def dense_plan(n: int) -> Plan:
    require_room(DENSE_BYTES * n * n, f"a dense factor of order {n}")
    if n > LARGEST_DENSE_ORDER:
        raise TooLarge(f"a dense factor of order {n} would take too much time and memory")
    return Plan(None, n**3 / DENSE_SPEED)


def band_order(pattern: Any) -> tuple[Array, int]:
    """An order that narrows a symmetric pattern, and the furthest entry from the diagonal in it."""
    order = reverse_cuthill_mckee(sp.csr_array(pattern), symmetric_mode=True)
    place, (rows, columns) = np.argsort(order), pattern.nonzero()
    return order, int(abs(place[rows] - place[columns]).max(initial=0))


def sparse_plan(pattern: Any, border: int) -> Plan:
    """Plan the factor of a symmetric CSR pattern, followed by `border` dense rows and columns."""
    n = pattern.shape[0]
    is_hub = np.diff(pattern.indptr) > HUB_DEGREE * math.sqrt(n)
    if is_hub.mean() > CLIQUE_SHARE:
        return dense_plan(n)
    rest, hubs = np.flatnonzero(~is_hub), np.flatnonzero(is_hub)
    graph, border = pattern[rest][:, rest], border + len(hubs)
    order, width = band_order(graph)
    try:
        counts = np.full(len(rest), width + 1.0)
        if width > NARROW_BAND:
            # Ordering a graph without small separators takes minutes, so it is refused first.
            # A graph with few cycles has small separators, however wide it is.
            cycles = max(sp.triu(graph, 1).nnz - len(rest), 0)
            _work(np.arange(CLIQUE_SHARE * min(width, cycles)))
            order = _minimum_degree(graph)
            counts = _column_counts(graph[order][:, order])
        work = _work(np.r_[counts + border, np.arange(border)])
    except TooLarge:
        if n > LARGEST_DENSE_ORDER:
            raise
        return dense_plan(n)
    return dense_plan(n) if n**3 < DENSE_SPEED * work else Plan(np.r_[rest[order], hubs], work)


def _work(counts: Array) -> float:
    """The multiplications for a factor with these columns, unless it is refused."""
    require_room(SPARSE_BYTES * counts.sum(), "a sparse factor")
    if (work := float(counts @ counts)) > MOST_WORK:
        raise TooLarge("a sparse factor would fill in, and take too much time and memory")
    return work


def _minimum_degree(graph: Any) -> Array:
    """SciPy orders only inside a factorisation, so it is given one that drops every entry."""
    n = graph.shape[0]
    A = sp.csc_array(graph.astype(bool) * (1e-9 / n) + sp.eye_array(n))
    A.indices, A.indptr = A.indices.astype(np.intc), A.indptr.astype(np.intc)
    found = spilu(A, 0.5, 1, permc_spec="MMD_AT_PLUS_A", relax=1, **WITHOUT_PIVOTING)
    return np.argsort(found.perm_c)


def _column_counts(graph: Any) -> Array:
    """Eliminates symbolically: a column of L passes its rows on to the first of them."""
    upper = sp.triu(graph, 1, format="csr")
    starts, columns = upper.indptr.tolist(), upper.indices.tolist()
    inherited: dict[int, set[int]] = {}
    counts, work = np.zeros(graph.shape[0]), 0
    for j in range(len(counts)):
        rows = inherited.pop(j, set())
        rows.discard(j)
        rows.update(columns[starts[j] : starts[j + 1]])
        counts[j], work = len(rows) + 1, work + len(rows) ** 2
        if work > MOST_WORK:
            break
        if rows and (held := inherited.setdefault(min(rows), rows)) is not rows:
            held.update(rows)
    return counts
