"""Finds rows that are exact combinations of the others.

Floating point proposes each combination, and it is kept only if it cancels exactly.
"""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from gtrs._validation.numbers import Array
from gtrs._verify.exact import Exact, Unproved, simple_fractions
from gtrs._verify.forming import inverse_roots, scaled
from gtrs._verify.matrices import Matrix, as_array
from gtrs._verify.ordering import WITHOUT_PIVOTING, sparse_plan
from gtrs._verify.rational import LARGEST_ELIMINATED, null_basis

DENSE_WORK = 2e9  # up to this a pivoted QR finds the rank, and beyond it a factor of AA'
MOST_GRAM_PRODUCTS, MOST_GRAM_WORK = 2e7, 5e8  # to form AA', and to factorise it
NEGLIGIBLE_DISTANCE = 1e-12  # a unit row this near to the others' span seems dependent in a QR
RIDGE, NEGLIGIBLE_PIVOT = 1e-14, 1e-8  # the same for AA', whose pivots are squares of those
COEFFICIENT_ERROR = 1e-9
MOST_FAILURES = 4  # after so many combinations that do not cancel, the rest are not tried


class Combination(NamedTuple):
    """coefficients'A[places] = 0. The last place is the dependent row, and the others are kept."""

    places: Array
    coefficients: Exact


class Dependence(NamedTuple):
    kept: Array  # rows that seem independent
    combinations: list[Combination]  # for as many of the others as could be proved


def dependence(A: Matrix) -> Dependence:
    m, n = A.shape
    floats = sp.csr_array(A.normalised[0])
    lengths = inverse_roots((floats * floats).sum(axis=1))
    floats = scaled(floats, lengths, np.ones(n))
    floats = scaled(floats, np.ones(m), inverse_roots((floats * floats).sum(axis=0)))
    kept, proposals = _by_qr(floats) if m * n * min(m, n) <= DENSE_WORK else _by_gram(floats)

    found, failures = [], 0
    for row, coefficients in proposals:
        used = abs(coefficients) > COEFFICIENT_ERROR
        places = np.r_[kept[used], row]
        simple = simple_fractions(np.r_[coefficients[used], -1.0], COEFFICIENT_ERROR)
        if simple is not None:
            simple = simple * Exact.of(lengths[places])
        if simple is not None and not (Matrix(A.floats[places].T) @ simple).any():
            found.append(Combination(places, simple))
        elif (failures := failures + 1) == MOST_FAILURES:
            break
    if failures and m <= LARGEST_ELIMINATED:
        with contextlib.suppress(Unproved):
            return _by_elimination(A, np.r_[kept, np.setdiff1d(np.arange(m), kept)])
    return Dependence(np.sort(kept), found)


def _by_qr(A: Any) -> tuple[Array, Iterator[tuple[int, Array]]]:
    R, order = la.qr(A.toarray().T, mode="r", pivoting=True)
    rank = np.count_nonzero(abs(R.diagonal()) > NEGLIGIBLE_DISTANCE)
    coefficients = R[:rank, rank:]
    if coefficients.size:
        coefficients = la.solve_triangular(R[:rank, :rank], coefficients)
    return order[:rank], zip(order[rank:], coefficients.T, strict=True)


def _by_gram(A: Any) -> tuple[Array, Iterator[tuple[int, Array]]]:
    m, counts = A.shape[0], np.bincount(A.indices).astype(float)
    if counts @ counts > MOST_GRAM_PRODUCTS:
        raise Unproved
    gram = sp.csr_array(A @ A.T + RIDGE * sp.eye_array(m))
    order, work = sparse_plan(gram, 0)
    if work > MOST_GRAM_WORK:
        raise Unproved

    def factorised(rows: Array) -> Any:
        K = sp.csc_array(gram[rows][:, rows])
        K.indices, K.indptr = K.indices.astype(np.intc), K.indptr.astype(np.intc)
        try:
            return splu(K, "NATURAL", **WITHOUT_PIVOTING)
        except RuntimeError:  # a pivot is exactly zero
            raise Unproved from None

    order = np.arange(m) if order is None else order
    whole = factorised(order)
    is_kept = whole.U.diagonal()[whole.perm_c] > NEGLIGIBLE_PIVOT
    kept = order[is_kept]
    if not len(kept):
        raise Unproved
    factor, rows = factorised(kept), A[kept]

    def coefficients(row: int) -> Array:
        target, found = A[[row]].toarray()[0], np.zeros(len(kept))
        for _ in range(3):
            found += factor.solve(rows @ (target - rows.T @ found))
        return found

    return kept, ((row, coefficients(row)) for row in order[~is_kept])


def _by_elimination(A: Matrix, order: Array) -> Dependence:
    free, basis = null_basis(Exact.of(as_array(A.floats)[order].T).integers)
    used = [np.flatnonzero(vector) for vector in basis.T]
    combinations = [Combination(order[k], Exact(v[k])) for k, v in zip(used, basis.T, strict=True)]
    return Dependence(np.sort(np.delete(order, free)), combinations)
