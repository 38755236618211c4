"""A pair that has been diagonalised once, so that each further bound or vector costs O(n^2)."""

from __future__ import annotations

import math

import numpy as np
import scipy.linalg as la

from gtrs._engines.least_squares.engine import written_out
from gtrs._engines.least_squares.whitening import balancing_weights
from gtrs._engines.room import has_dense_room
from gtrs._engines.small import rows_as_array
from gtrs._model.request import Prepared, Request
from gtrs._validation.numbers import Array
from gtrs_ext._dense.householder import null_basis
from gtrs_ext._dense.run import HAND_OVER_SIZE
from gtrs_ext._dense.spectral import CLEARANCE, Spectral
from gtrs_ext._gate.posed import Posed
from gtrs_ext._matrix.matrix import Explicit

# How far from a multiplier the definite one is taken, as a share of the balanced weight.
LEAST_SHIFT = 2.0**-10
FORESIGHT = 4  # who has solved k times is expected to solve this many times k more
# In nanoseconds, at any size: what a route in Python takes, and what a call of `solve` does.
PYTHON_TIME, CALL_TIME = 1e6, 5e4


def diagonalise(q0: Posed, q1: Posed, E: Array | None, multiplier: float) -> Spectral | None:
    """On the null space of any rows E, where A(multiplier) is semidefinite. None if that fails."""
    A1 = q1.form.A
    with np.errstate(all="ignore"):
        weight = balancing_weights(np.sqrt(q0.sizes), np.sqrt(q1.sizes))[0]
        way = 1 if A1.lowest >= 0 else -1 if A1.highest <= 0 else 0  # in which A(gamma) grows
        centre = multiplier + way * max(abs(multiplier), LEAST_SHIFT * weight)
        try:
            return _about(centre, multiplier or centre or weight, q0, q1, E)
        except la.LinAlgError:
            return None


def _about(centre: float, start: float, q0: Posed, q1: Posed, E: Array | None) -> Spectral:
    """V A(centre) V' = I and V A1 V' = diag(values), unless both are diagonal already."""
    A0, A1, n, V, inverse = q0.form.A, q1.form.A, q0.form.A.n, None, None
    if E is None and A0.is_diagonal and A1.is_diagonal:
        base, values = (np.asarray(A.diagonal_entries()) for A in (A0, A1))
        error_slope = q1.margins(1)
        middle, error = base + centre * values, q0.margins(1) + abs(centre) * error_slope
    else:
        # An error under diag(m) is, in the new coordinates, under diag(c) sum(c), for c^2 = V^2 m.
        # That sum already lets all columns err together, so m need only allow for a random walk.
        margins = np.array([q0.margins(n**0.5), q1.margins(n**0.5)])
        matrix, definite = A1.toarray(), A0.toarray()
        definite += centre * matrix
        if E is not None:
            if (split := null_basis(E, q0, q1)) is None:
                raise la.LinAlgError("the rows are nearly dependent")
            Z, inverse, units, growth = split
            matrix, definite = Z @ matrix @ Z.T, Z @ definite @ Z.T
            margins = np.outer(growth * (margins * units**2).max(axis=1), units**-2)
        if not np.isfinite(definite).all():
            raise la.LinAlgError("the pair overflows")
        values, W = la.eigh(
            matrix.T, definite.T, overwrite_a=True, overwrite_b=True, check_finite=False
        )
        V = np.ascontiguousarray(W.T if E is None else W.T @ Z)
        squares = margins @ (V * V).T
        c0, c1, both = np.sqrt([*squares, squares[0] + abs(centre) * squares[1]])
        error = c0 * c0.sum() + abs(centre) * c1 * c1.sum()  # at the centre
        # The reduction to standard form errs in A1 by max|values| times the errors of A(centre).
        error_slope = c1 * c1.sum() + abs(values).max() * both * both.sum()
        base, middle = 1 - centre * values, 1.0
    room = middle - CLEARANCE * error
    falls = [((CLEARANCE * error_slope - side * values) / room).max() for side in (-1, 1)]
    if not ((room > 0).all() and np.isfinite(falls).all()):
        raise la.LinAlgError("A(centre) is not clearly definite")
    below, above = (1 / fall if fall > 0 else math.inf for fall in falls)
    return Spectral(V, base, values, centre - below, centre + above, start, E, inverse)


class Account:
    """The time that a diagonalised pair would have saved so far, and the pair once it is made.

    Times are rough, and in nanoseconds. No clock is read, so that a choice repeats.
    """

    def __init__(self, problem: Prepared) -> None:
        A0, A1 = problem.q0.A, problem.q1.A
        n, product = A0.n, A0.work + A1.work
        self.saving, self.multiplier = 0.0, math.nan
        self.pair: Spectral | None = None
        self.is_diagonal = A0.is_diagonal and A1.is_diagonal and problem.rows is None
        self.is_possible = self.is_diagonal or (n <= HAND_OVER_SIZE and has_dense_room(problem))
        self.price = 6e5 + n * n * (200 + 0.3 * n)
        self.diagonalised_time = 1e4 + product + n * n
        self.product_time = 1e4 + product / 2
        if not (isinstance(A0, Explicit) and isinstance(A1, Explicit)):
            self.price += n * self.product_time  # for writing them out
        dense_time = 1e4 + n * n * (100 + 0.2 * n)
        # An iteration factorises a dense pair once a solve, unless it has a ball's Krylov basis.
        is_factorised = not A1.is_diagonal and product >= n * n / 2
        self.times = {  # the time of each route, apart from its products
            "subspace": 5e4 + is_factorised * n**3 / 50,
            "convex_fit": 1e4 + n * n * (15 + 0.05 * n),
            **dict.fromkeys(("row_space", "kronecker"), 0.0),
            **dict.fromkeys(("dense", "seminormal", "householder"), dense_time),
            **dict.fromkeys(("least_squares", "elimination"), PYTHON_TIME + dense_time),
        }

    def saving_of(self, route: str, products: int) -> float:
        spent = products * self.product_time + self.times.get(route, PYTHON_TIME)
        return max(spent - self.diagonalised_time, 0.0)

    def enter(self, route: str, products: int, multiplier: float) -> None:
        """Take in a solve that has ended in a claim."""
        if math.isfinite(multiplier) and route != "diagonalised":
            self.saving += self.saving_of(route, products)
            self.multiplier = multiplier


def serves_batch(problem: Prepared, count: int) -> bool:
    """Whether the compiled batch can take so many more problems, and that would pay."""
    account, forms = problem.keep(Account), (problem.q0, problem.q1)
    weights = [gram.W for form in forms for gram in form.squares if gram.W is not None]
    if not account.is_possible or not all(isinstance(W, Explicit) for W in weights):
        return False
    if problem.latest is None or any(form.is_single or form.A.coarseness > 1 for form in forms):
        return False
    saving = count * (CALL_TIME + account.saving_of(*problem.latest[:2]))
    return account.pair is not None or account.is_diagonal or saving >= account.price


def is_earned(request: Request) -> bool:
    first = request.problem.first or request.problem
    if first.latest is None or request.method not in ("auto", "dense") or not first.hands_over:
        return False
    account = first.keep(Account)
    if account.pair is not None:
        return True
    account.enter(*first.latest)
    first.latest = "diagonalised", 0, account.multiplier  # so that it is entered only once
    is_worth = FORESIGHT * account.saving >= account.price and not account.is_diagonal
    return is_worth and account.is_possible


def pair_of(request: Request, multiplier: float) -> Spectral | None:
    """The one that the problem keeps, which is made now if need be."""
    problem = request.problem
    account = problem.share(Account)
    if account.pair is None:
        E = None if problem.rows is None else problem.share(rows_as_array)
        account.pair = diagonalise(*written_out(request), E, multiplier)
    return account.pair


def solve(request: Request) -> None:
    account, rows = request.problem.share(Account), request.problem.rows
    pair = account.pair or pair_of(request, account.multiplier)
    if pair is None or not pair.solve(
        *written_out(request), rows and rows.b, request.lb, request.ub, request.control
    ):
        account.pair, account.saving = None, 0.0  # another diagonalisation must be earned anew
