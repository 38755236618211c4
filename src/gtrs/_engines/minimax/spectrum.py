"""What is known of the concave function lambda_min(A(gamma)), and ApproxEig, which adds to it.

Every unit vector v gives a cut, lambda_min <= v'A0v + gamma v'A1v, which is certain. Every passed
Lanczos test gives a point under the graph, and concavity joins those points.
"""

from __future__ import annotations

import bisect
import math
import sys
from typing import NamedTuple

import numpy as np

from gtrs._validation.numbers import Array
from gtrs_ext._core.control import Control
from gtrs_ext._iterative.problem import Problem
from gtrs_ext._iterative.scaling import Scaling
from gtrs_ext._krylov.lanczos import Lanczos
from gtrs_ext._krylov.ritz import converge_lowest
from gtrs_ext._matrix.form import Form
from gtrs_ext._matrix.matrix import Explicit
from gtrs_ext._minimax.iterate import curvatures, known_floor, squared_norm

# The least eigenvalue that is told from 0, relative to |A0| + |gamma| |A1|.
RESOLUTION = 64 * sys.float_info.epsilon
# Shares of the resolution: the least tolerance of a test, and what is then written off for the
# rounding in its products.
FINEST_TEST = 1 / 4
PRODUCT_ROUNDING = 1 / 16
LANCZOS_LIMIT = 100_000  # steps of one run: enough for a condition number of about 1e8
KEPT_VECTORS = 32  # most searches are shorter, and then their Ritz vector needs no second pass
MAX_ROUNDS = 200  # the limit on a search whose every round gains a constant factor
NORM_STEPS = 6  # find a norm within a factor of about 2
TOP_STEPS = 16  # find the top eigenvalue within the 4/3 by which Nesterov's step may be too long
WELL_CONDITIONED = 2  # a bound on the top within this factor of the floor is not worth a product
# A search stops at this error, relative to its Ritz value's distance from the level in question.
SEARCH_ERROR = 1 / 4
# A Ritz value's error is taken to be |residual|^2 over a gap of this size, relative to |A|.
ASSUMED_GAP = 1 / 32
STRIDE = 1 / 3  # the steps between two looks at the Ritz value, as a share of those so far

Weights = tuple[float, float]  # the factors on A0 and A1


class Stalled(Exception):
    """The paper's algorithms cannot go on. The message says why."""


class OutsideAssumptions(Stalled):
    """The reason is an assumption of the paper's that the problem does not meet."""


class Cut(NamedTuple):
    a0: float  # v'A0v
    a1: float
    v: Array

    def at(self, weights: Weights) -> float:
        return weights[0] * self.a0 + weights[1] * self.a1


class Spectrum:
    """All in the units of the scaled problem."""

    def __init__(self, problem: Problem) -> None:
        self.pencil, self.control = problem.pencil, problem.control
        self._lanczos = Lanczos(self.pencil, kept=KEPT_VECTORS)
        self._lines: list[tuple[float, float]] = []  # a0 and a1 of every cut
        self.latest: dict[bool, Cut] = {}  # the last rising cut and the last falling one
        self.proved: list[tuple[float, float]] = []  # (gamma, mu) with lambda_min >= mu, in order
        A0, A1 = self.pencil.A0, self.pencil.A1
        self.diagonals: tuple[Array, Array] | None = None
        if A0.is_diagonal and A1.is_diagonal:
            assert isinstance(A0, Explicit) and isinstance(A1, Explicit)
            self.diagonals = A0.arrays()[0], A1.arrays()[0]
        # Estimates of |A0| and |A1|, and the gamma at which the two terms of A(gamma) are alike.
        self.norm0 = A0.norm if A0.is_diagonal else self._norm((1.0, 0.0))
        self.norm1 = A1.norm if A1.is_diagonal else self._norm((0.0, 1.0))
        self.norm0 = self.norm0 or self.norm1 * _linear_multiplier(problem, self.norm1)
        self.unit = self.norm0 / self.norm1 if self.norm1 > 0 else 1.0
        self._noise = (
            RESOLUTION * A0.coarseness * max(A0.norm, self.norm0),
            RESOLUTION * A1.coarseness * max(A1.norm, self.norm1),
        )

    def _norm(self, weights: Weights) -> float:
        self._lanczos.begin(*weights)
        self._lanczos.advance(NORM_STEPS)
        return self._lanczos.norm

    def top(self, gamma: float) -> float:
        """An estimate from above of the largest eigenvalue of A(gamma)."""
        certain = -known_floor(self.pencil, -1.0, -gamma)
        if self.diagonals is not None or certain <= WELL_CONDITIONED * self.floor(gamma):
            return certain
        self._lanczos.begin(1.0, gamma)
        self._lanczos.advance(TOP_STEPS)
        return min(certain, sum(self._lanczos.ritz_value(True)))

    def resolution(self, weights: Weights) -> float:
        return abs(weights[0]) * self._noise[0] + abs(weights[1]) * self._noise[1]

    def ceiling(self, gamma: float) -> float:
        """The least of the cuts."""
        return min((a0 + gamma * a1 for a0, a1 in self._lines), default=math.inf)

    def floor(self, gamma: float) -> float:
        """A proved lower bound on lambda_min(A(gamma)), or -inf."""
        place = bisect.bisect_left(self.proved, (gamma, -math.inf))
        near = self.proved[max(place - 1, 0) : place + 1]
        if len(near) == 2:
            (left, at_left), (right, at_right) = near
            width = right - left
            return at_left * ((right - gamma) / width) + at_right * ((gamma - left) / width)
        if not near:
            return -math.inf
        # Weyl: lambda_min(A(gamma)) >= lambda_min(A(known)) + lambda_min((gamma - known) A1)
        known, mu = near[0]
        return mu if gamma == known else mu + known_floor(self.pencil, 0.0, gamma - known)

    def above(
        self, level: float, lower: float, upper: float, noise: float = 1.0
    ) -> tuple[float, float] | None:
        """The part of [lower, upper] where every cut reaches `level` and noise * resolution."""
        noise0, noise1 = noise * self._noise[0], noise * self._noise[1]
        signs = (1,) if lower >= 0 else (1, -1)  # the signs that gamma may have
        for a0, a1 in self._lines:
            noisy = [(a0 - noise0, a1 - sign * noise1) for sign in signs]
            for height, slope in [(a0 - level, a1), *noisy]:
                if slope > 0:
                    lower = max(lower, -height / slope)
                elif slope < 0:
                    upper = min(upper, -height / slope)
                elif height < 0:
                    return None
        return (lower, upper) if lower <= upper else None

    def _add_cut(self, v: Array) -> Cut:
        cut = Cut(*curvatures(self.pencil, v), v)
        if not math.isfinite(cut.a0 + cut.a1):
            raise Stalled("A Ritz vector was lost to rounding.")
        self._lines.append(cut[:2])
        self.latest[cut.a1 > 0] = cut
        return cut

    def _record(self, weights: Weights, mu: float) -> None:
        if weights[0] == 1 and mu > 0:
            known = dict(self.proved)
            known[weights[1]] = max(mu, self.floor(weights[1]))
            self.proved = sorted(known.items())

    def _converged_cut(self, eta: float, level: float) -> Cut:
        """Take the current run on until its Ritz value seems accurate. Nothing rests on that."""
        share = SEARCH_ERROR if level > -math.inf else 0.0
        converge_lowest(self._lanczos, eta / 2, share, level, ASSUMED_GAP, STRIDE, LANCZOS_LIMIT)
        return self._add_cut(self._lanczos.ritz_vector())

    def _search(self, weights: Weights, eta: float, level: float) -> Cut:
        """A low cut, from the best one that is at hand. Exact for diagonal matrices."""
        if self.diagonals is not None:
            v = np.zeros(self.pencil.A0.n)
            v[np.argmin(weights[0] * self.diagonals[0] + weights[1] * self.diagonals[1])] = 1
            return self._add_cut(v)
        best = min(self.latest.values(), key=lambda cut: cut.at(weights), default=None)
        self._lanczos.begin(*weights, None if best is None else best.v)
        return self._converged_cut(eta, level)

    def approx_eig(self, weights: Weights, eta: float, level: float = -math.inf) -> Cut | None:
        """ApproxEig on weights[0] A0 + weights[1] A1.

        Without a level, returns a cut within eta of lambda_min. With one, returns a cut under the
        level, or else None when lambda_min >= level - eta is proved; then it may prove more.
        """
        free = known_floor(self.pencil, *weights)
        if weights[0] == 1:
            free = max(free, self.floor(weights[1]))
        if free >= level > -math.inf:
            self._record(weights, free)
            return None
        cut = self._search(weights, eta, level)
        for _ in range(MAX_ROUNDS):
            theta = cut.at(weights)
            if theta < level:
                return cut
            mu = (
                theta - eta if level == -math.inf else max(level - eta, min(theta / 2, theta - eta))
            )
            if free < mu:
                self._lanczos.begin(*weights)
                verdict = self._lanczos.proves(mu, self.control.spend_probability(), LANCZOS_LIMIT)
                if verdict is None:
                    break
                if not verdict:
                    cut = self._converged_cut(eta, level)
                    continue
            self._record(weights, max(free, mu - PRODUCT_ROUNDING * self.resolution(weights)))
            return cut if level == -math.inf else None
        raise Stalled("Lanczos cannot bound an eigenvalue: the matrices are too ill-conditioned.")


def matrices_alone(q0: Form, q1: Form, control: Control, equilibrate: bool) -> Spectrum:
    """The Spectrum of two quadratics in units that their other terms have no say in."""
    form0, form1 = Form(q0.A, None, 0.0), Form(q1.A, None, 0.0)
    return Spectrum(Scaling(form0, form1, equilibrate).problem(-math.inf, 0.0, control))


def _linear_multiplier(problem: Problem, norm1: float) -> float:
    """For a linear q0, a guess at the multiplier: |b0| over a typical |g1| on the boundary."""
    q0, q1 = problem.q0, problem.q1
    miss = min(abs(q1.c - problem.lb), abs(q1.c - problem.ub))
    slope = math.sqrt(squared_norm(q1.b) + norm1 * miss)
    guess = math.sqrt(squared_norm(q0.b)) / slope if slope > 0 else 0.0
    return guess if guess > 0 else 1.0
