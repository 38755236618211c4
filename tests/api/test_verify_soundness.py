"""No enclosure may be false, whatever the hints. Each proof is held against rational arithmetic.

GTRS_VERIFY_COUNT sets the number of random problems.
"""

import math
import os
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse as sp
from support.integer_problems import random_problem
from support.judge import DEEP, eliminate, integer

import gtrs
from gtrs._verify import cholesky
from gtrs._verify.banded import Band
from gtrs._verify.exact import Exact, Unproved, float_above, float_below
from gtrs._verify.matrices import Matrix
from gtrs._verify.problem import function_of
from gtrs._verify.whitening import whitened_inverse

COUNT = int(os.environ.get("GTRS_VERIFY_COUNT", "30"))
Q, norm = gtrs.Quadratic, gtrs.Quadratic.squared_norm
fractions = np.frompyfunc(Fraction, 1, 1)

pytestmark = pytest.mark.usefixtures("one_thread")


def tampered(rng, result, n):
    def vector():
        scale = 10.0 ** rng.choice([-300, -9, 0, 0, 0, 9, 290])
        return rng.choice([np.rint, np.positive])(2 * rng.normal(size=n)) * scale

    number = rng.choice([0.0, 1.0, -1.0, 1e-30, -1e200, math.inf, -math.inf, math.nan])
    changes = {
        "status": str(rng.choice(["optimal", "infeasible", "unbounded"])),
        "x": vector(),
        "direction": vector(),
        "multiplier": number,
        "eq_multipliers": vector()[:1],
    }
    return replace(result, **{name: v for name, v in changes.items() if rng.random() < 0.6})


def assert_encloses(problem, proof, seed):
    _, lower, upper, _ = proof
    assert lower <= upper, seed
    if lower == math.inf:
        assert not problem.is_feasible(), seed
    elif lower > -math.inf and problem.is_feasible():
        assert problem.is_at_least(lower), seed
    if upper < math.inf:
        above = DEEP if upper == -math.inf else Fraction(upper) + Fraction(1, 2**70)
        assert problem.is_feasible() and (upper > 1e30 or not problem.is_at_least(above)), seed


def test_random_degenerate_problems_with_true_and_tampered_results():
    verified = 0
    for seed in range(COUNT):
        problem, rng = random_problem(seed), np.random.default_rng(seed)
        q0, q1, bounds = Q(*problem.q0), Q(*problem.q1), {"lb": problem.lb, "ub": problem.ub}
        result = gtrs.solve(q0, q1, **bounds)
        proof = gtrs.verify(q0, q1, result, **bounds)
        assert_encloses(problem, proof, seed)
        assert_encloses(problem, gtrs.verify(q0, q1, tampered(rng, result, q0.n), **bounds), seed)
        verified += proof.verified
    assert verified >= 0.75 * COUNT


def test_the_same_problems_on_a_plane_in_more_variables():
    """A new variable is tied to the others by two copies of a row, which q0 and q1 multiply."""
    verified = 0
    for seed in range(COUNT // 2):
        problem, rng = random_problem(seed), np.random.default_rng(seed)
        n = len(problem.q0[1]) + 1
        row, side = np.r_[rng.integers(-3, 4, n - 1), 3.0], float(rng.integers(-3, 4))
        q0, q1 = (
            Q(np.pad(A, (0, 1)), np.r_[b, 0], c) + float(rng.integers(-2, 3)) * norm([row], [side])
            for A, b, c in (problem.q0, problem.q1)
        )
        given = {
            "lb": problem.lb,
            "ub": problem.ub,
            "A_eq": [row, 5 * row],
            "b_eq": [side, 5 * side],
        }
        result = gtrs.solve(q0, q1, **given)
        proof = gtrs.verify(q0, q1, result, **given)
        assert_encloses(problem, proof, seed)
        assert_encloses(problem, gtrs.verify(q0, q1, tampered(rng, result, n), **given), seed)
        verified += proof.verified
    assert verified >= COUNT / 4


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
@pytest.mark.parametrize(("shape", "share"), [((3, 4), 1), ((70, 65), 1), ((70, 65), 0.03)])
def test_products_are_exact_over_the_whole_range_of_floats(form, shape, share):
    rng = np.random.default_rng(0)
    A, V = (rng.normal(size=s) * 2.0 ** rng.integers(-1074, 990, s) for s in (shape, (shape[1], 2)))
    A *= rng.random(shape) < share
    product = Matrix(form(A)) @ Exact.of(V)
    assert (product.integers[:4] * product.unit == fractions(A[:4]) @ fractions(V)).all()


@pytest.mark.parametrize("value", [Fraction(1, 3), Fraction(2) ** -2000, Fraction(2) ** 2000])
def test_the_ends_are_rounded_outward(value):
    for v in (value, -value):
        assert float_below(v) < v < float_above(v) == math.nextafter(float_below(v), math.inf)


def nearly_singular(rng, n, is_banded):
    """A function whose least eigenvalue is about rounding, of either sign, and its exact matrix."""
    units = 2.0 ** rng.integers(-20, 21, n)
    M = rng.normal(size=(n - 1, n)) * units
    M[1 - is_banded :] *= (np.eye(n - 1, n) + np.eye(n - 1, n, k=1))[1 - is_banded :]
    weights, tilt = rng.uniform(0.5, 2, n - 1), rng.choice([-1, 1]) * 10 ** rng.uniform(-18, -9)
    A = fractions(M).T @ (fractions(weights)[:, None] * fractions(M))
    A += np.diag(fractions(tilt * units**2))
    q = norm(M, weight=weights) + Q(np.diag(tilt * units**2))
    if rng.random() < 0.5:  # formed by the caller, so that rounding decides the sign
        q = Q(A.astype(float))
        A = fractions(q.A)
    return function_of(q._definition, n, False), A


@pytest.mark.parametrize("method", ["dense", "bordered", "whitened", "banded"])
def test_a_proof_of_definiteness_bounds_the_exact_inverse(method, monkeypatch):
    """If r'A^-1 r <= t and A is definite, then [A r; r' t] is semidefinite."""
    n, proved = 7, 0
    if method == "bordered":
        monkeypatch.setattr(cholesky, "ALWAYS_DENSE", 0)
        monkeypatch.setattr(cholesky, "_fills_in", lambda term: False)
        monkeypatch.setattr("gtrs._verify.ordering.DENSE_SPEED", 1e-3)
        monkeypatch.setattr("gtrs._verify.ordering.HUB_DEGREE", n)
        monkeypatch.setattr("gtrs._verify.forming.LONG_ROW", 2)
    for seed in range(2 * COUNT):
        rng = np.random.default_rng(seed)
        (function, A), r = nearly_singular(rng, n, method == "banded"), rng.normal(size=n)
        prover = (Band if method == "banded" else cholesky.Cholesky)(
            [t for _, t in function.terms], n
        )
        try:
            inverse = (whitened_inverse if method == "whitened" else prover.inverse)(function)
        except Unproved:
            continue
        bordered = np.block(
            [[A, fractions(r)[:, None]], [fractions(r), inverse.bound(Exact.of(r))]]
        )
        assert eliminate(integer(bordered)[0], n + 1)[0] is None, seed
        proved += 1
    assert proved >= COUNT / 10
