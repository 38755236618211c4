"""Finds the null space that two functions share, and a complement of it.

Both come from the stack [S0; sqrt(w) S1]. Where the ratios of the two functions' column lengths
spread widely, as they do when rows decay, one function drowns the other at most w. A vector then
seems null that is so for one alone. So several w are tried.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from gtrs._engines.least_squares.algebra import Rank, column_lengths, nonzero, reveal_rank
from gtrs._engines.least_squares.function import Stacked
from gtrs._engines.least_squares.whitening import Subspace, balancing_weights
from gtrs._validation.numbers import Array

NEAR_WEIGHT = 2.0**8  # a factor by which the weight changes no rank
RUNGS = 4  # the most weights that are tried on each side of the mean
CLEAR = 2.0**20  # the complement must keep any singular value this many times the rounding


class NullSplit(NamedTuple):
    null: Subspace
    curved: Subspace  # the complement, orthogonal to `null` where that is safe
    rank: Rank  # of the stack
    lengths: Array  # of its columns


def _split_at(q0: Stacked, q1: Stacked, weight: float) -> NullSplit:
    q0.poll()
    eye, lengths = np.eye(q0.n), np.hypot(q0.null_lengths, weight**0.5 * q1.null_lengths)
    sizes = nonzero(lengths)
    rank = reveal_rank(np.vstack([q0.null_rows, weight**0.5 * q1.null_rows]) / sizes)
    null = Subspace(eye, eye).part(rank.null, sizes)
    basis = null.shortened(eye[:, rank.independent], lengths)
    moves = abs(basis - eye[:, rank.independent])
    errors = (moves > 0) * column_lengths(lengths[:, None] * moves) / sizes[:, None]
    return NullSplit(null, Subspace(basis, np.maximum(abs(basis), errors)), rank, lengths)


def _weights(q0: Stacked, q1: Stacked) -> list[float]:
    """The weights to try. If the ratios spread, the first balances the longest columns."""
    mean, least, greatest = balancing_weights(q0.null_lengths, q1.null_lengths)
    weights = [mean]
    for end in greatest, least:
        count = min(int(abs(math.log(end, NEAR_WEIGHT) - math.log(mean, NEAR_WEIGHT))), RUNGS)
        weights += list(np.geomspace(end, mean, count, endpoint=False))
    longest = balancing_weights(*(q.null_lengths.max(keepdims=True) for q in (q0, q1)))[0]
    is_far = len(weights) > 1 and not 1 / NEAR_WEIGHT < longest / mean < NEAR_WEIGHT
    return [longest, *weights] if is_far else weights


def _rank(rows: Array, lengths: Array) -> int:
    return len(reveal_rank(rows / nonzero(lengths)).independent)


def split_null(q0: Stacked, q1: Stacked) -> NullSplit | None:
    """The split with the smallest null space that keeps both functions' ranks, or None."""
    splits, weights = [], _weights(q0, q1)
    for weight in weights:
        splits.append(split := _split_at(q0, q1, weight))
        if len(weights) == 1 or not split.null.dimension:
            return split
    ranks = [(q, _rank(q.null_rows, CLEAR * q.null_lengths)) for q in (q0, q1)]
    least = min(split.null.dimension for split in splits)
    for split in splits:
        curved = split.curved
        if split.null.dimension == least and all(
            _rank(q.null_rows @ curved.basis, curved.lengths(q.null_lengths)) >= rank
            for q, rank in ranks
        ):
            return split
    return None
