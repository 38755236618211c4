"""A pair of sums of Kronecker products, diagonalised one side at a time.

If V'SV is diagonal for every left factor S, and W'TW for every right factor T, then kron(V, W)
makes both matrices diagonal. Such a V exists for two matrices of which one is definite.
"""

from __future__ import annotations

import contextlib
import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg as la

from gtrs._model.assembly import plain_part
from gtrs._model.kron import Kronecker, Product, shape_of
from gtrs._model.request import Prepared, Request
from gtrs._reductions.kronecker_side import UNDERFLOW, Diagonal, Side
from gtrs._validation.numbers import Array, is_sparse
from gtrs_ext._dense.run import AUTO_DENSE_SIZE
from gtrs_ext._dense.seminormal import Inverse, correct_and_prove, solve_aside
from gtrs_ext._dense.spectral import CLEARANCE
from gtrs_ext._gate.gate import EPS, ROUNDING, tolerated_gap
from gtrs_ext._gate.posed import Posed
from gtrs_ext._matrix.form import Form
from gtrs_ext._matrix.forming import DENSE_WORK, multiplications, written_out
from gtrs_ext._matrix.gram import Gram
from gtrs_ext._matrix.intake import from_diagonal
from gtrs_ext._matrix.matrix import Explicit, Matrix

# Work is counted in stored entries of a sparse product.
PRODUCTS = 100  # with the pair, that an iterative solve and its certificate are taken to need
VECTOR_WORK = 20  # the work of an iteration, for each variable
CALL_WORK = 5e4  # the fixed work of an iteration that calls Python

HARD_SHARE = 2.0**-20  # gamma may move by this share of itself to make A(gamma) clearly definite
NOISE = 4 * EPS  # a value's error relative to its terms, since an operator has no higher precision


class _Term(NamedTuple):
    """weight kron(S, T), for the factors at these places in the two sides."""

    weight: float
    left: int
    right: int
    is_squared: bool


def _parts(form: Form) -> list[Matrix]:
    rest = plain_part(form)
    return [*(rest.A.parts() if rest else ()), *form.squares]


def _operator(part: Matrix) -> Kronecker | None:
    given = getattr(part.M if isinstance(part, Gram) else part, "given", None)
    return given if isinstance(given, Kronecker) else None


def _multiple_of_identity(part: Matrix) -> float | None:
    if isinstance(part, Gram) and part.W is None and multiplications(part) <= part.n:
        part = written_out([part])
    diagonal = part.diagonal_entries() if part.is_diagonal else None
    return None if diagonal is None or (diagonal != diagonal[0]).any() else float(diagonal[0])


def _work(factor: Any, size: int) -> float:
    """The work of a product with the factor, among `size` variables."""
    if isinstance(factor, int):
        return 0.0
    columns = size / shape_of(factor)[1]
    return float(factor.size * (columns if is_sparse(factor) else 1 + DENSE_WORK * columns))


class Factors:
    """What the two matrices give, whatever the vectors are. `terms` is empty if nothing."""

    def __init__(self, problem: Prepared) -> None:
        self.terms: list[list[_Term]] = []
        parts = [_parts(problem.q0), _parts(problem.q1)]
        operators = filter(None, map(_operator, parts[0] + parts[1]))
        orders = {(left[1], right[1]) for left, right in (each._shapes for each in operators)}
        if len(orders) != 1:
            return
        ((n, k),) = orders
        self.sides, self.size, self.is_complex = (Side(n), Side(k)), n * k, problem.q0.A.n > n * k
        self.iteration_work, self.saving = CALL_WORK + VECTOR_WORK * self.size, 0.0
        with contextlib.suppress(la.LinAlgError), np.errstate(all="ignore"):
            self.terms = [[term for part in each for term in self._read(part)] for each in parts]
            self.price = sum(side.price(self.size) for side in self.sides)

    def _read(self, part: Matrix) -> list[_Term]:
        (left, right), operator, is_squared = self.sides, _operator(part), isinstance(part, Gram)
        products: Any = None
        if operator is None:
            if (weight := _multiple_of_identity(part)) is not None:
                products = [Product(weight, left.order, right.order)]
        elif not isinstance(part, Gram):
            products = operator._products
        elif part.W is None and part.units is None and len(operator._products) == 1:
            products = [(part.factor * np.abs(w) ** 2, A, B) for w, A, B in operator._products]
        if products is None or any(weight.imag for weight, _, _ in products):
            raise la.LinAlgError("a term is no real multiple of a Kronecker product")
        for _, A, B in products:
            self.iteration_work += (1 + is_squared) * (_work(A, self.size) + _work(B, self.size))
        return [
            _Term(w.real, left.place_of(A, is_squared), right.place_of(B, is_squared), is_squared)
            for w, A, B in products
            if w
        ]

    def pays(self) -> bool:
        """Whether the iterations of the solves so far, and of this one, cost as much."""
        if not self.terms:
            return False
        self.saving += PRODUCTS * self.iteration_work
        return self.saving >= self.price

    def _spread(self, left: Array, right: Array) -> Array:
        """The diagonal of a Kronecker product, for real or interleaved vectors."""
        return np.outer(left, right.repeat(1 + self.is_complex)).ravel()

    @cached_property
    def diagonalised(self) -> Diagonalised | None:
        try:
            (V, lefts), (W, rights) = (side.diagonalised() for side in self.sides)
        except la.LinAlgError:
            return None
        pair = []
        for terms in self.terms:
            values, errors = np.zeros((2, self.size * (1 + self.is_complex)))
            for weight, left, right, _ in terms:
                (s, ds), (t, dt) = lefts[left], rights[right]
                values += self._spread(weight * s, t)
                errors += self._spread(abs(weight) * ds + UNDERFLOW, abs(t) + dt)
                errors += self._spread(abs(weight * s), dt + ROUNDING * abs(t)) + UNDERFLOW
            if not np.isfinite(errors).all():
                return None
            pair.append(Diagonal(values, errors))
        return Diagonalised(Kronecker(Product(1.0, V, W)), pair, self.is_complex)

    @cached_property
    def noises(self) -> list[tuple[Array | None, Array | None]]:
        """For each function, the `matrix_noise` and `column_noise` of its Posed."""
        lefts, rights = ([abs(f.diagonal()) for f in side.factors] for side in self.sides)

        def total(terms: list[_Term], is_squared: bool, level: float) -> Any:
            chosen = [term for term in terms if term.is_squared == is_squared]
            sizes = [self._spread(level * abs(w) * lefts[i], rights[j]) for w, i, j, _ in chosen]
            return sum(sizes) if sizes else None

        return [(total(t, False, NOISE), total(t, True, (NOISE / 2) ** 2)) for t in self.terms]


class Diagonalised:
    """With x = Tz, both matrices are diagonal in z."""

    def __init__(self, T: Kronecker, pair: list[Diagonal], is_complex: bool) -> None:
        self.T, self.pair, self.dtype = T, pair, complex if is_complex else float
        self.matrices = [from_diagonal(diagonal.values) for diagonal in pair]

    def outward(self, z: Array) -> Array:
        return np.asarray(self.T._matvec(z.view(self.dtype)).view(float))

    def inward(self, slope: Array) -> Array:
        return np.asarray(self.T._rmatvec(slope.view(self.dtype)).view(float))

    def floor(self, gamma: float) -> tuple[float, Array] | None:
        """A multiplier at or beside gamma, and a positive diagonal that is under A there.

        In the hard case A(gamma) is singular, and the bound comes from a multiplier beside it.
        """
        (base, base_errors), (slopes, slope_errors) = self.pair
        values, errors = base + gamma * slopes, base_errors + abs(gamma) * slope_errors
        if not (is_clear := values > CLEARANCE * errors).all():
            moves = ((CLEARANCE + 1) * errors - values)[~is_clear] / slopes[~is_clear]
            move = moves[abs(moves).argmax()]
            if not abs(move) <= HARD_SHARE * abs(gamma):
                return None
            gamma += move
            values, errors = base + gamma * slopes, base_errors + abs(gamma) * slope_errors
            if not (values > CLEARANCE * errors).all():
                return None
        return gamma, values - errors


class _Spectral(Inverse):
    def __init__(self, basis: Diagonalised, values: Array) -> None:
        self.basis, self.values = basis, values

    def times(self, v: Array) -> Array:
        return self.basis.outward(self.basis.inward(v) / self.values)


class _Functions:
    """Both functions with their vectors: as they were posed, and in the coordinates z."""

    def __init__(self, problem: Prepared) -> None:
        factors, forms = problem.share(Factors), (problem.q0, problem.q1)
        basis = factors.diagonalised
        assert basis is not None
        self.posed = [Posed(q, *noise) for q, noise in zip(forms, factors.noises, strict=True)]
        self.diagonal = [
            Form(A, basis.inward(q.b) if q.b.any() else None, q.c)
            for q, A in zip(forms, basis.matrices, strict=True)
        ]


def applies(request: Request) -> bool:
    problem = request.problem
    if isinstance(problem.q0.A, Explicit) and isinstance(problem.q1.A, Explicit):
        return False
    return request.method != "subspace" and problem.share(Factors).pays()


def solve(request: Request) -> None:
    """Report a minimum, unless the diagonal pair is not accurate enough for these bounds."""
    problem, lb, ub, control = request.problem, request.lb, request.ub, request.control
    with np.errstate(all="ignore"):
        control.poll()
        if (basis := problem.share(Factors).diagonalised) is None:
            return
        functions = problem.keep(_Functions)
        (q0, q1), (diagonal0, diagonal1) = functions.posed, functions.diagonal
        run = solve_aside(diagonal0, diagonal1, lb, ub, control, control.rtol, control.atol)
        if (found := run.evidence).x is None or not math.isfinite(found.multiplier):
            return
        if (floor := basis.floor(found.multiplier)) is None:
            return
        gamma, inverse, x = floor[0], _Spectral(basis, floor[1]), basis.outward(found.x)
        is_small = len(x) <= AUTO_DENSE_SIZE
        polishes = is_small and gamma == found.multiplier
        if not correct_and_prove(q0, q1, lb, ub, control, x, gamma, inverse, polishes):
            return
        evidence = control.evidence
        if found.other_x is not None:
            evidence.add_other(basis.outward(found.other_x))
    # The next routes write a small pair out, and may then do without the rounding allowance.
    gap = evidence.fun - evidence.lower_bound
    if (is_small or request.method == "dense") and gap > tolerated_gap(
        control, q0.form, evidence.fun
    ):
        control.give_up(evidence.cause)
