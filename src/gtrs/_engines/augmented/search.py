"""A rational Krylov method: it solves the problem exactly over a few solves with the factor.

Those are the Newton step, the first derivatives of x(gamma), and inverse iterations on the lowest
Ritz vector. Their multiplier gives the next factor. Every slope and curvature is computed on the
posed form in twice the precision, so the factor need only be roughly right.
"""

from __future__ import annotations

import math

import numpy as np
import scipy.sparse as sp

from gtrs._engines.augmented.factor import (
    FINE_ROWS_RIDGE,
    PLAIN_RIDGE,
    ROWS_RIDGE,
    Combination,
    Factor,
)
from gtrs._engines.augmented.terms import Terms
from gtrs._validation.numbers import Array
from gtrs_ext._core.control import Control
from gtrs_ext._core.evidence import Evidence
from gtrs_ext._dense.seminormal import solve_aside
from gtrs_ext._gate.gate import EPS
from gtrs_ext._gate.posed import PosedValue
from gtrs_ext._matrix.form import Form
from gtrs_ext._matrix.intake import from_dense
from gtrs_ext._matrix.maps import ExplicitMap
from gtrs_ext._matrix.twofold import twofold_product

DERIVATIVES = 3  # the number of derivatives of x(gamma), and of inverse iterations
DEPENDENT = 2.0**-30  # a vector is dropped if orthogonalisation leaves less than this share of it
GRADED = 2.0**-20  # the spread of curvatures from which the basis is turned to their axes
NEWTON_STEPS = 4  # each leaves only the rounding of its own length
PROJECTIONS = 3  # onto the rows; each gains many digits unless they are nearly dependent
RESOLVED = 2.0**-20  # a second projection may still change a vector by this share of its length
FIRST_RIDGE = 2.0**-50  # under it, rounding along a null vector of the squares would move x


class Search:
    """It holds a point on the rows, and the factor of some combination of the functions."""

    def __init__(self, terms: Terms, control: Control, weights: tuple[float, float]) -> None:
        self.terms, self.control, self.ridge = terms, control, FIRST_RIDGE
        self.posed = [function.posed for function in terms.functions]
        self.E, self.transposed = ExplicitMap(terms.E), ExplicitMap(sp.csr_array(terms.E.T))
        self.combination, self.rows_ridge = Combination(terms, weights, self.ridge), ROWS_RIDGE
        self.projector: Factor | None = None
        if len(terms.e):
            self.projector = Factor(self.combination.identity(), self.rows_ridge, control)
        if terms.may_pivot and not self._resolves_rows():
            self.rows_ridge = FINE_ROWS_RIDGE
            self.projector = Factor(self.combination.identity(), self.rows_ridge, control)
        self.factor = Factor(self.combination, self.rows_ridge, control)
        self.nu = np.zeros(len(terms.e))  # half of the rows' multipliers
        self.step = self.lowest = np.zeros(terms.n)
        self.curvature = 0.0  # along `step`: the sizes of both weighted functions', with the ridge
        self.move_to(np.zeros(terms.n))

    def _resolves_rows(self) -> bool:
        """Whether one projection of a random vector leaves little for the next."""
        if self.projector is None:
            return True
        units = self.combination.units
        v = units * np.random.default_rng(0).normal(size=len(units))
        for _ in range(2):
            step = self.projector.solve(0 * v, self.miss(v, True))[0]
            v = v - step
        return self.length(step) <= RESOLVED * self.length(v + step)

    def factorise(self, weights: tuple[float, float]) -> None:
        self.control.poll()
        self.__dict__.pop("factor", None)  # its memory is needed for the next
        self.combination = Combination(self.terms, weights, self.ridge)
        self.factor = Factor(self.combination, self.rows_ridge, self.control)

    def miss(self, x: Array, is_direction: bool = False) -> Array:
        """Ex - e, rounded once."""
        if self.projector is None:
            return self.terms.e
        return twofold_product(self.E, x, 0 * x, -self.terms.e * (not is_direction), 0.0)[0]

    def on_rows(self, x: Array, is_direction: bool = False) -> Array:
        for _ in range(0 if self.projector is None else PROJECTIONS):
            assert self.projector is not None
            step = self.projector.solve(0 * x, self.miss(x, is_direction))[0]
            x = x - step
            if self.length(step) <= EPS**0.5 * self.length(x):
                break
        return x

    def length(self, v: Array) -> float:
        return float(np.linalg.norm(v / self.combination.units))

    def move_to(self, x: Array) -> None:
        self.x = self.on_rows(x)
        self.at = self.values(self.x)

    def values(self, x: Array, homogeneous: bool = False) -> list[PosedValue]:
        self.control.poll()
        self.control.count_products(1)
        return [q.at(x, True, homogeneous, self.control.workers) for q in self.posed]

    def slope(self, at: list[PosedValue], nu: Array) -> Array:
        """Half of the gradient of the Lagrangian that belongs to the factor."""
        weight0, weight1 = self.combination.weights
        slope = weight0 * at[0].gradient + weight1 * at[1].gradient
        if self.projector is None:
            return slope
        return twofold_product(self.transposed, nu, 0 * nu, slope, 0.0)[0]

    def newton(self) -> tuple[Array, Array]:
        """The Lagrangian's slope, with `nu` refitted to it, and the step to subtract from x."""
        for _ in range(1 if self.projector is None else PROJECTIONS):
            slope = self.slope(self.at, self.nu)
            step, change = self.factor.solve(slope)
            self.nu = self.nu - change
        return self.slope(self.at, self.nu), step

    def cancel_miss(self) -> None:
        """Choose, among the multipliers of redundant rows, those on which x's miss has no effect.

        Rounding in e leaves a miss along a dependence, which a solve magnifies above all else. Any
        other change of `nu` is undone when `newton` refits it.
        """
        if self.projector is not None:
            miss = self.miss(self.x)
            dependence = self.projector.solve(0 * self.x, miss)[1]
            if effect := float(dependence @ miss):
                self.nu = self.nu - self.nu @ miss / effect * dependence

    def minimise(self) -> None:
        """Move to the minimiser of a convex Lagrangian, which may lie far from the origin."""
        previous = math.inf
        for _ in range(NEWTON_STEPS):
            step = self.newton()[1]
            if not (length := self.length(step)) < previous / 2:
                return
            self.move_to(self.x - step)
            previous = length

    def _inverse_iterations(self, slope: Array) -> list[Array]:
        vectors: list[Array] = []
        for _ in range(DERIVATIVES):
            v = self.factor.solve(slope)[0]
            if not 0 < (length := self.length(v)) < math.inf:
                break
            vectors.append(v / length)
            slope = self.posed[1].at(vectors[-1], False, True).gradient
        return vectors

    def seek_curvature(self, iterations: int) -> None:
        """Take the vector that the factor magnifies most, from a random one, as the lowest."""
        v = self.combination.units * np.random.default_rng(self.control.nit).normal(
            size=self.terms.n
        )
        for _ in range(iterations):
            v = self.factor.solve(v / self.combination.units**2 / self.length(v))[0]
        self.lowest = v

    def _basis(self) -> Array:
        """A basis, as rows in the null space of E that are orthonormal in the factor's units."""
        vectors = [self.newton()[1], *self._inverse_iterations(self.at[1].gradient)]
        if self.lowest.any():
            image = self.posed[1].at(self.lowest, False, True).gradient
            vectors += [self.lowest, *self._inverse_iterations(image)]
        units, basis = self.combination.units, np.zeros((0, self.terms.n))
        for v in (*vectors, self.step):
            if not 0 < (length := self.length(v)) < math.inf:
                continue
            s = v / units / length
            for _ in range(2):
                s -= basis @ s @ basis
            if (length := float(np.linalg.norm(s))) > DEPENDENT:
                s = self.on_rows(units * s / length, True) / units
                basis = np.vstack([basis, s]) if np.linalg.norm(s) > 1 / 2 else basis
        return np.asarray(basis * units)

    def _curvatures(self, basis: Array, side: float) -> list[Array]:
        """Both matrices on the basis, each with a ridge, so that no step follows rounding."""
        columns, images = np.ascontiguousarray(basis.T), [self.values(v, True) for v in basis]
        matrices = []
        for i, (q, sign) in enumerate(zip(self.posed, (1, side), strict=True)):
            H = np.array([at[i].slopes(columns) for at in images])
            H += sign * (basis * (self.ridge * q.sizes + PLAIN_RIDGE * q.rest_sizes)) @ columns
            matrices.append(H / 2 + H.T / 2)
        return matrices

    def advance(self, lb: float, ub: float) -> Evidence:
        """Move to the best point in the span. Returns the evidence for that small problem."""
        if not len(basis := self._basis()):
            basis = np.zeros((1, self.terms.n))
        weight0, weight1 = self.combination.weights
        side = math.isfinite(ub) - math.isfinite(lb) or (0.0 if weight0 else weight1)
        H = self._curvatures(basis, side)
        values, axes = np.linalg.eigh(weight0 * H[0] + abs(weight1) * H[1])
        if abs(values).min() < GRADED * abs(values).max():  # rounding hides the least of them
            basis = np.array([self.on_rows(v, True) for v in axes.T @ basis])
            H = self._curvatures(basis, side)
        columns, at1 = np.ascontiguousarray(basis.T), self.at[1]
        matrices = [from_dense(matrix) for matrix in H]
        if matrices[0] is None or matrices[1] is None:
            raise np.linalg.LinAlgError("the curvatures overflow")
        slopes = [at.slopes(columns) for at in self.at]
        if weight0 and len(self.nu):  # the rows' force does no work along the basis
            slopes[0] += [self.nu @ self.miss(v, True) for v in basis]
        q0, q1 = Form(matrices[0], slopes[0], 0.0), Form(matrices[1], slopes[1], 0.0)
        found = solve_aside(q0, q1, -at1.excess(lb), -at1.excess(ub), self.control, 0, 0).evidence
        if (z := found.witness if found.x is None else found.x) is not None:
            self.step = z @ basis
            self.move_to(self.x + self.step)
            self.curvature = float(abs(weight0 * z @ H[0] @ z) + abs(weight1 * z @ H[1] @ z))
        if self.lowest.any() and math.isfinite(found.multiplier) and found.x is not None:
            self.lowest = np.linalg.eigh(H[0] + found.multiplier * H[1])[1][:, 0] @ basis
        return found
