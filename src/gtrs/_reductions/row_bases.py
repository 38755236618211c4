"""Orthonormal bases for the span of a few long rows U. Neither is ever formed."""

from __future__ import annotations

from itertools import accumulate, pairwise

import numpy as np
import scipy.linalg as la

from gtrs._engines.least_squares.algebra import (
    NULL_LEVEL,
    column_lengths,
    inverse_triangle,
    nonzero,
    power_of_two,
    reveal_rank,
)
from gtrs._validation.numbers import Array
from gtrs_ext._gate.gate import EPS
from gtrs_ext._linalg.long_rows import combination, lower_gram

FEW_ROWS = 16  # for which BLAS spends more on packing them than on their products
GRAM_ERROR = 16 * EPS  # the error of UU' and its factor, for short rows of length 1
LARGEST_SKEW = 2.0**-30  # a basis from UU' any further from orthonormal cannot close the usual gap
SAFE_LENGTHS = 2.0**-480, 2.0**480  # products of rows of such lengths stay in range
# Rows count as dependent only if that holds in each column, to this multiple of NULL_LEVEL.
COLUMN_SLACK = 2.0**10


def _summation_growth(n: int) -> float:
    """The error of a sum of n terms, over that of a short one."""
    return float(1 + n**0.5 / 256)


def _slices(blocks: list[Array]) -> list[slice]:
    return [slice(*ends) for ends in pairwise([0, *accumulate(map(len, blocks))])]


class GramBasis:
    """U'L^-T, where UU' = LL'. It costs one pass over U, and suits a well-conditioned one.

    `skew` bounds its distance from being orthonormal, and is infinite if it is of no use.
    """

    def __init__(self, blocks: list[Array], workers: int) -> None:
        self.blocks, self.slices, self.skew = blocks, _slices(blocks), np.inf
        if (count := self.slices[-1].stop) <= FEW_ROWS:
            G = lower_gram(blocks, workers)
        else:
            G = np.zeros((count, count))
            for i, (block, rows) in enumerate(zip(blocks, self.slices, strict=True)):
                for other, columns in zip(blocks[: i + 1], self.slices, strict=False):
                    G[rows, columns] = block @ other.T
        lengths = np.sqrt(G.diagonal())
        if not SAFE_LENGTHS[0] < lengths.min() <= lengths.max() < SAFE_LENGTHS[1]:
            return
        R, failure = la.lapack.dpotrf((G / lengths / lengths[:, None]).T)
        if failure:
            return
        inverse = inverse_triangle(R)
        skew = GRAM_ERROR * _summation_growth(blocks[0].shape[1]) * (inverse * inverse).sum()
        self.skew = skew if skew <= LARGEST_SKEW else np.inf
        self.rows = np.ascontiguousarray((R * lengths).T)  # those of U, in this basis
        self.inverse = inverse / lengths[:, None]

    def point(self, z: Array, workers: int) -> tuple[Array, Array, float]:
        """(x, Ux, x'x). An entry of z beyond the rank is for a direction across the rows."""
        rank = len(self.inverse)
        x, images, square = self._combination(self.inverse @ z[:rank], workers)
        if not z[rank:].any():
            return x, images, square
        across = np.random.default_rng(0).normal(size=len(x))
        for _ in range(2):
            shares = self.inverse @ (self._images(across) @ self.inverse)
            across -= self._combination(shares, workers)[0]
        x += z[rank] / np.linalg.norm(across) * across
        return x, self._images(x), float((x * x).sum())

    def _combination(self, shares: Array, workers: int) -> tuple[Array, Array, float]:
        """(x, Ux, x'x) for x = U' shares. One pass over many rows at once defeats the caches."""
        if len(shares) <= FEW_ROWS:
            return combination(self.blocks, shares, workers)
        parts = [shares[rows] @ block for block, rows in zip(self.blocks, self.slices, strict=True)]
        x = sum(parts[1:], parts[0])
        return x, self._images(x), float((x * x).sum())

    def _images(self, x: Array) -> Array:
        return np.concatenate([block @ x for block in self.blocks])


class HouseholderBasis:
    """From the QR factorisation of U', without the directions that only rounding has made.

    It is not `is_faithful` if it has left out one that shows in U's short columns.
    """

    def __init__(self, blocks: list[Array]) -> None:
        self.slices, U = _slices(blocks), np.vstack(blocks)
        lengths = power_of_two(column_lengths(U.T))
        U /= lengths[:, None]
        (self.reflectors, self.tau), R = la.qr(U.T, mode="raw", check_finite=False)
        growth = _summation_growth(U.shape[1])
        rank = reveal_rank(R / growth)
        self.rotation, self.is_faithful = np.eye(len(R)), True
        if rank.null.size:
            self.rotation = np.linalg.qr(R[:, rank.independent])[0]
            R = self.rotation.T @ R
            R[abs(R) <= growth * NULL_LEVEL] = 0  # a column of noise would be scaled up
            left = column_lengths((rank.null / column_lengths(rank.null)).T @ U)
            level = COLUMN_SLACK * growth * NULL_LEVEL
            self.is_faithful = bool((left / nonzero(column_lengths(U)) <= level).all())
        self.rows = np.ascontiguousarray((R * lengths).T)  # those of U, in this basis

    def point(self, z: Array) -> Array:
        """An entry of z beyond the rank is for a direction across the rows."""
        (count, rank), x = self.rotation.shape, np.zeros((len(self.reflectors), 1))
        x[:count, 0], x[count] = self.rotation @ z[:rank], z[rank:].sum()
        return np.asarray(la.lapack.dormqr("L", "N", self.reflectors, self.tau, x, 1)[0][:, 0])
