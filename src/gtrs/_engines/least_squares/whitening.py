"""Dense subspaces, and coordinates on them in which the stacked rows are orthonormal."""

from __future__ import annotations

import math
from functools import reduce

import numpy as np
import scipy.linalg as la

from gtrs._engines.least_squares.algebra import (
    NULL_LEVEL,
    column_lengths,
    inverse_triangle,
    is_definite,
    nonzero,
    power_of_two,
    reveal_rank,
    triangle,
)
from gtrs._engines.least_squares.function import Combination, Stacked
from gtrs._engines.least_squares.spaces import Convex
from gtrs._validation.numbers import Array
from gtrs_ext._gate.gate import EPS
from gtrs_ext._gate.posed import PosedValue
from gtrs_ext._matrix.intake import from_dense

# The least eigenvalue that the terms of A(gamma) need in a chart, once their diagonal is 1. Where
# terms cancel, it bounds how much of that is hidden; where none do, only its being positive counts.
RESOLVED = 2.0**-8
RESOLVED_IF_CONVEX = 2.0**-26
WEIGHT_BITS = 24
WEIGHT_RATIO = 2.0**WEIGHT_BITS  # charts this far apart in weight miss no multiplier
LARGEST_WEIGHT = 2.0**900
CURVATURE_LEVEL = 8 * EPS  # eigenvalues under this times n are rounding, as in the dense engine
CANCELLED = 4 * EPS  # an entry of T'AT under this share of its terms is rounding
CLEARLY_CURVED = 2.0**-30  # singular values under this times the largest do not move the centre
LARGEST_GROWTH = 2.0**10  # shortening a point may multiply its rounding by this


def balancing_weights(lengths0: Array, lengths1: Array) -> tuple[float, float, float]:
    """The w at which columns of S0 and sqrt(w) S1 are equally long: mean, least and greatest.

    The mean is geometric. It is far from the others where rows decay, as those of a kernel do.
    """
    shared = (lengths0 > 0) & (lengths1 > 0)
    if not shared.any():
        return 1.0, 1.0, 1.0
    logarithms = 2 * (np.log(lengths0[shared]) - np.log(lengths1[shared]))
    mean, least, greatest = np.exp([logarithms.mean(), logarithms.min(), logarithms.max()])
    return _bounded(mean), _bounded(least), _bounded(greatest)


def _bounded(weight: float) -> float:
    return min(max(float(weight), 1 / LARGEST_WEIGHT), LARGEST_WEIGHT)


def _stack(function: Combination) -> tuple[Array, Array]:
    """The rows, and the lengths of their columns."""
    rows = np.vstack([abs(factor) ** 0.5 * q.rows for factor, q in function])
    return rows, reduce(np.hypot, [abs(factor) ** 0.5 * q.lengths for factor, q in function])


class Whitened:
    """A `Chart` for any T."""

    def __init__(self, q0: Stacked, q1: Stacked, T: Array) -> None:
        self.functions, self.T = (q0, q1), np.ascontiguousarray(T)
        self.curvatures, self.terms = zip(q0.curvature(T), q1.curvature(T), strict=True)
        for H, G in zip(self.curvatures, self.terms, strict=True):
            roots = np.sqrt(G.diagonal())  # the engine would scale a cancelled entry up
            H[abs(H) <= CANCELLED * np.outer(roots, roots)] = 0
        self.matrices = [from_dense(H) for H in self.curvatures]
        self.sizes = [G.diagonal() for G in self.terms]

    def slopes(self, at: PosedValue) -> Array:
        return at.slopes(self.T)

    def step(self, z: Array) -> Array:
        return np.asarray(self.T @ z)

    def square(self, index: int, z: Array) -> float:
        return abs(float(z @ self.terms[index] @ z))

    def resolves(self, gamma: float, is_strict: bool = False) -> bool:
        q0, q1 = self.functions
        is_convex = q0.sign > 0 and (q1.sign * gamma > 0 or gamma == 0) and not is_strict
        terms = self.terms[0] + abs(gamma) * self.terms[1]
        terms.flat[:: len(terms) + 1] *= 1 - (RESOLVED_IF_CONVEX if is_convex else RESOLVED)
        return is_definite(terms)

    def outweighs_noise(self, gamma: float) -> bool:
        noise0, noise1 = (q.noise(self.T) for q in self.functions)
        H0, H1 = self.curvatures
        return is_definite(H0 + gamma * H1 - noise0 - abs(gamma) * noise1)


class Subspace:
    """A `Span` that the columns of `basis` span. Their errors are relative to `bounds`."""

    def __init__(self, basis: Array, bounds: Array) -> None:
        self.basis, self.bounds = np.ascontiguousarray(basis), bounds

    @property
    def dimension(self) -> int:
        return int(self.basis.shape[1])

    def slopes(self, at: PosedValue) -> Array:
        return at.slopes(self.basis)

    def step(self, z: Array) -> Array:
        return np.asarray(self.basis @ z)

    def lengths(self, scale: Array) -> Array:
        return column_lengths(scale[:, None] * self.bounds)

    def joined(self, other: Subspace) -> Subspace:
        return Subspace(np.c_[self.basis, other.basis], np.c_[self.bounds, other.bounds])

    def part(self, scaled: Array, sizes: Array) -> Subspace:
        """The span of (basis / sizes) @ scaled. Each column's error is relative to its length."""
        errors = (scaled != 0) * column_lengths(scaled)
        return Subspace(self.basis / sizes @ scaled, self.bounds / sizes @ errors)

    def shortened(self, points: Array, lengths: Array) -> Array:
        """Each column moved along this space towards 0, unless that would drown it in rounding."""
        if not (self.dimension and points.any()):
            return points
        basis = self.basis / column_lengths(self.basis)
        if not (np.isfinite(basis).all() and np.isfinite(points).all()):
            return points
        limits = LARGEST_GROWTH * column_lengths(lengths[:, None] * points)
        for _ in range(2):  # the first pass may leave a large share of a small result
            moves = la.lstsq(basis, points, lapack_driver="gelsy", check_finite=False)[0]
            moves[abs(moves) <= NULL_LEVEL * abs(moves).max(axis=0)] = 0
            is_safe = column_lengths(lengths[:, None] * (abs(basis) @ abs(moves))) <= limits
            points = points - basis @ np.where(is_safe, moves, 0.0)
        return points

    def split(self, function: Combination) -> Convex | Array:
        rows, lengths = _stack(function)
        sizes = nonzero(self.lengths(lengths))
        rank = reveal_rank(rows @ self.basis / sizes)
        flat, T = self.part(rank.null, sizes), self.basis / sizes @ rank.whitening
        signs = {np.sign(factor) * q.sign for factor, q in function if factor and q.rows.any()}
        if signs == {-1} and T.size:
            return np.asarray(T[:, 0])
        if signs <= {1}:
            T = flat.shortened(T, lengths)
        H = sum((factor * q.curvature(T)[0] for factor, q in function), np.zeros((T.shape[1],) * 2))
        if signs <= {1} and T.size and is_definite(H):
            root = inverse_triangle(la.cholesky(H, check_finite=False))  # H^-1 = root root'
        else:
            values, vectors = np.linalg.eigh(H)
            noise = sum(abs(factor) * q.noise(T @ vectors).diagonal() for factor, q in function)
            levels = CURVATURE_LEVEL * len(H) + noise
            if (values < -levels).any():
                return np.asarray(T @ vectors[:, np.argmin(values + levels)])
            is_curved = values > levels
            flat = flat.joined(self.part(rank.whitening @ vectors[:, ~is_curved], sizes))
            root = vectors[:, is_curved] / np.sqrt(values[is_curved])
        T = np.ascontiguousarray(T)

        def newton(slopes: Array) -> tuple[Array, float]:
            whitened = slopes @ root
            return -T @ (root @ whitened), float(whitened @ whitened)

        def shortened(x: Array) -> Array:
            return flat.shortened(x[:, None], lengths)[:, 0]

        return Convex(lambda at: at.slopes(T), newton, flat, shortened)

    def centre(self, function: Combination, origin: Array) -> Array:
        """A short point of origin + this space, at which the squares are about least."""
        rows = np.vstack([abs(factor) ** 0.5 * q.residual_rows(origin) for factor, q in function])
        images = rows[:, :-1] @ self.basis
        sizes = nonzero(column_lengths(images))
        step = np.linalg.lstsq(images / sizes, rows[:, -1], CLEARLY_CURVED)[0]
        return np.asarray(origin - self.basis @ (step / sizes))

    def _whitening(self, q0: Stacked, q1: Stacked, weight: float) -> Array:
        rows, lengths = _stack([(1.0, q0), (weight, q1)])
        basis = self.basis / power_of_two(self.lengths(lengths))
        # The rows of EPS keep R invertible. A direction that needs them stays short of length 1.
        inverse = inverse_triangle(
            triangle(np.vstack([rows @ basis, EPS * np.eye(self.dimension)]))
        )
        # Scaling alone keeps the zeros and the exact ties of the data, so it is best if it will do.
        is_white = (inverse * inverse).sum() <= 1 / RESOLVED / 4
        return np.asarray(basis if is_white else basis @ inverse)

    def chart(self, q0: Stacked, q1: Stacked, weight: float) -> Whitened:
        return Whitened(q0, q1, self._whitening(q0, q1, _bounded(weight)))

    def weights(self, q0: Stacked, q1: Stacked) -> list[float]:
        """They span the squares of the generalized singular values of S0 and S1."""
        middle, *ends = balancing_weights(self.lengths(q0.lengths), self.lengths(q1.lengths))
        T, weights = self._whitening(q0, q1, middle), [middle]
        for way, q, root, end in ((1, q1, middle**0.5, ends[1]), (-1, q0, 1.0, ends[0])):
            rows = root * q.rows @ T
            if not (rows.size and np.isfinite(rows).all()):
                continue
            _, values, vectors = np.linalg.svd(rows, full_matrices=False)
            errors = NULL_LEVEL * column_lengths(root * q.lengths[:, None] * (T @ vectors.T))
            least = values[values > np.maximum(errors, NULL_LEVEL)].min(initial=1.0)
            reach = abs(math.log(end, WEIGHT_RATIO) - math.log(middle, WEIGHT_RATIO))
            count = round(max(-2 * math.log(least, WEIGHT_RATIO), reach))
            weights += [math.ldexp(middle, way * k * WEIGHT_BITS) for k in range(1, count + 1)]
        return weights
