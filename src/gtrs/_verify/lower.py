"""Lower bounds: the least value of the Lagrangian at one multiplier.

Where its matrix A is proved definite, that is L(z) - r'A^-1 r for any z, with r half the gradient
there. Equalities enter as nu'(Ex - e) + rho |Ex - e|^2, which is zero on their plane.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from gtrs._validation.numbers import Array
from gtrs._verify.banded import Band
from gtrs._verify.cholesky import CHEAP_WORK, Cholesky, Inverse
from gtrs._verify.exact import ONE, Exact, Extended, TooLarge, Unproved, power
from gtrs._verify.forming import inverse_roots
from gtrs._verify.functions import Function, Rows, Term
from gtrs._verify.hints import units_of
from gtrs._verify.matrices import Matrix
from gtrs._verify.problem import Problem
from gtrs._verify.rational import minimiser
from gtrs._verify.whitening import LARGEST_WHITENED, QUICKLY_WHITENED, whitened_inverse

REFINEMENTS = 24
# A precise proof aims at this share of the goal, since more digits of z then cost little.
PRECISE_SHARE = power(-40)
PIN_PENALTY = 2.0**64  # for a row with one entry: scaling its variable absorbs any penalty


class Minimum(NamedTuple):
    bound: Fraction
    point: Exact  # near the Lagrangian's minimiser
    solve: Callable[[Exact], Exact] | None  # roughly, with the Lagrangian's matrix


class Relaxation(NamedTuple):
    """A problem whose optimum is no higher, and hints for it. The methods here ignore its
    inequalities, which can only lower a bound."""

    problem: Problem
    gamma: Fraction
    nu: Array

    def lagrangian(self, gamma: Fraction) -> Function:
        bound = self.problem.bound(gamma)
        if not isinstance(bound, Fraction):
            raise Unproved
        return self.problem.q0.plus(gamma, self.problem.q1.minus(bound))


class ByElimination:
    """Exact, so the matrix may be singular."""

    refusal, is_costly, is_smooth = None, False, True

    def __init__(self, relaxation: Relaxation) -> None:
        self.relaxation = relaxation

    def minimum(self, gamma: Fraction, z: Exact, goal: Fraction) -> Minimum:
        lagrangian = self.relaxation.lagrangian(gamma)
        z = minimiser(lagrangian, self.relaxation.problem.equalities)
        return Minimum(lagrangian.at(z)[0], z, None)


class ByDefiniteness:
    """Bounds the Lagrangian by proving its matrix definite, in floating point or more precisely.

    `penalty` is rho, relative to the diagonal.
    """

    is_smooth = True  # whether the bound's curvature in gamma follows from the matrix alone

    def __init__(self, relaxation: Relaxation, penalty: float, is_precise: bool) -> None:
        problem, n = relaxation.problem, relaxation.problem.q0.n
        self.relaxation, self.rows = relaxation, problem.equalities
        self.nu = Exact.of(relaxation.nu)
        self.penalty, self.weights = Function.zero(n), Exact.zeros(0)
        if self.rows.size:
            scales, unit = units_of(problem, relaxation.gamma)
            weights, factor = _row_weights(self.rows, scales, penalty)
            self.weights = Exact.of(weights) * (unit * factor)
            term = Term(self.rows.A, self.rows.b, Matrix.diagonal(weights))
            self.penalty = Function(((unit * factor, term),), Exact.zeros(n))
        self.refusal: TooLarge | None = None
        self.is_costly, self.share = n > QUICKLY_WHITENED, PRECISE_SHARE if is_precise else ONE
        self.inverse: Callable[[Function], Inverse] = whitened_inverse
        whole = problem.q0.plus(ONE, problem.q1).plus(ONE, self.penalty)
        terms = [term for _, term in whole.terms]
        if not is_precise:
            cholesky = Cholesky(terms, n)
            self.inverse, self.refusal = cholesky.inverse, cholesky.refusal
            self.is_costly = cholesky.plan is None or cholesky.plan.work > CHEAP_WORK
            return
        try:
            band = Band(terms, n)
            self.inverse, self.is_costly = band.inverse, band.is_costly
        except Unproved:
            if n > LARGEST_WHITENED:
                raise

    def minimum(self, gamma: Fraction, z: Exact, goal: Fraction) -> Minimum:
        """Refines z, and nu by the method of multipliers, until they cost less than the goal."""
        lagrangian = self.relaxation.lagrangian(gamma)
        inverse = self.inverse(lagrangian.plus(ONE, self.penalty))
        found = max(self.refinements(lagrangian, inverse, z, goal), key=lambda pair: pair[0])
        return Minimum(*found, inverse.solve)

    def refinements(
        self, lagrangian: Function, inverse: Inverse, z: Exact, goal: Fraction
    ) -> Iterator[tuple[Fraction, Exact]]:
        nu, rows, goal = self.nu, self.rows, goal * self.share
        last_loss: Extended = math.inf
        for _ in range(REFINEMENTS):
            value, slope = lagrangian.at(z)
            misses = rows.at(z)
            pulls = self.weights * misses
            if rows.size:
                value += (nu + pulls).dot(misses)
                slope = slope + rows.A.T @ (nu * Fraction(1, 2) + pulls)
            loss = inverse.bound(slope)
            yield value - loss, z
            if loss <= goal:
                self.nu = nu
                if abs(nu.dot(misses)) + pulls.dot(misses) <= goal:
                    return
                nu, slope, last_loss = nu + pulls * Fraction(2), slope + rows.A.T @ pulls, math.inf
            elif 2 * loss > last_loss:
                return
            else:
                last_loss = loss
            z, nu = (z - inverse.solve(slope)).shortened(), nu.shortened()


Method = ByDefiniteness | ByElimination


def _row_weights(rows: Rows, scales: Array, penalty: float) -> tuple[Array, Fraction]:
    """Weights, and a factor on them, that give each row the squared length `penalty`."""
    A, unit = rows.A.normalised
    strengths = np.where(rows.A.row_counts == 1, PIN_PENALTY, penalty)
    lengths = ((A * A) @ scales**2).clip(float(power(-800)))
    return strengths * inverse_roots(lengths) ** 2, 1 / unit**2
