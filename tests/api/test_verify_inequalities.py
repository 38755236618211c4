"""`verify` with bounds and A_ub. Results are written out by hand, so no solver is involved."""

import itertools
import math
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse as sp

import gtrs

Q, norm = gtrs.Quadratic, gtrs.Quadratic.squared_norm
INF = math.inf

pytestmark = pytest.mark.usefixtures("one_thread")


def claim(status, x=None, fun=INF, **fields):
    return SimpleNamespace(**{"status": status, "x": x, "fun": fun, "lower_bound": fun, **fields})


def planted(seed, n, rank):
    """A convex problem in integers, with all kinds of constraint. Its true claim, and arguments."""
    rng = np.random.default_rng(seed)
    B, G, (x, side) = (
        rng.integers(-3, 4, (rank, n)),
        rng.integers(-3, 4, (3, n)),
        rng.integers(-1, 2, (2, n)),
    )
    G, slack, mu = np.vstack([G, G[:1]]), np.array([0, 0, 1, 0]), np.array([2.0, 0, 0, 1])
    pulls, gamma = side * rng.integers(3, size=n), 2.0 * (rank > n)
    b = -(B.T @ B @ x + gamma * x + (pulls + G.T @ mu + 3) / 2)
    q0 = Q(B.T @ B, b, 0.5)
    result = claim("optimal", x * (1 - 2.0**-53), q0(x), multiplier=gamma, eq_multipliers=[3])
    result.bound_multipliers, result.ineq_multipliers = pulls * (1 + 1e-15), mu
    given = {"ub": x @ x if gamma else INF, "A_eq": np.ones(n), "b_eq": x.sum()}
    given |= {"bounds": (x - 1.0 * (side >= 0), x + 1.0 * (side <= 0))}
    return q0, result, given | {"A_ub": sp.csr_array(G), "b_ub": G @ x + slack}


@pytest.mark.parametrize(("n", "rank"), [(5, 6), (40, 41), (5, 2), (40, 10)])
def test_a_planted_optimum_is_confirmed(n, rank):
    q0, result, given = planted(n, n, rank)
    verified, lower, upper, message = gtrs.verify(q0, norm(), result, **given)
    assert verified and lower <= result.fun <= upper, message


@pytest.mark.parametrize("seed", [1, 4])
def test_false_multipliers_never_make_a_false_enclosure(seed):
    q0, result, given = planted(seed, 4, 5 - seed % 2 * 3)
    rng = np.random.default_rng(seed)
    result.bound_multipliers, result.ineq_multipliers = 9 * rng.normal(size=(2, 4))
    result.x = result.x + rng.normal(size=4) * (seed > 2)
    _, lower, upper, _ = gtrs.verify(q0, norm(), result, **given)
    assert -INF < lower <= result.fun <= upper


def test_a_gap_is_verified_as_feasible_and_not_as_optimal():
    """For x >= -1/2 and |x| <= 1, -x^2 + x/2 is least at 1 and -1/2, where it is -1/2.

    Multipliers can only bound it by the least value of -1 + x/2, which is -5/4.
    """
    q0, given = Q([[-1]], [0.25]), {"ub": 1, "bounds": (-0.5, INF)}
    found = {"x": [-0.5], "fun": -0.5, "multiplier": 0.0, "bound_multipliers": [-1.5]}
    for status, bound, outcome in [
        ("feasible", -1.25, True),
        ("feasible", -0.4, False),
        ("optimal", -1.25, False),
    ]:
        proof = gtrs.verify(q0, norm(), claim(status, lower_bound=bound, **found), **given)
        assert proof.verified == outcome and proof.lower <= -0.5 <= proof.upper, proof


def test_a_concave_function_of_one_variable_is_least_at_an_end():
    result = claim("optimal", [0.5], -0.5, multiplier=0.0, bound_multipliers=[1.5])
    assert gtrs.verify(Q([[-1]], [-0.25]), norm(), result, ub=1, bounds=(-0.5, 0.5)).verified


def test_no_vertex_of_a_box_is_passed_off_as_the_best():
    """A concave function is least at a vertex."""
    B = np.random.default_rng(0).integers(-3, 4, (2, 2))
    q0, vertices = Q(-B.T @ B, [1, -2]), list(itertools.product([-1.0, 2.0], repeat=2))
    optimum = min(map(q0, vertices))
    for x in vertices:
        proof = gtrs.verify(q0, norm(), claim("optimal", x, q0(x)), ub=8, bounds=(-1, 2))
        assert proof.lower <= optimum <= proof.upper and not (proof.verified and q0(x) > optimum)


@pytest.mark.parametrize(
    ("given", "is_infeasible"),
    [
        ({"ub": 2.99, "bounds": (1, 2)}, True),
        ({"ub": 3.0, "bounds": (1, 2)}, False),
        ({"ub": INF, "A_ub": [[1, 3, 0], [-2, -6, 0]], "b_ub": [1, -2.1]}, True),
        ({"ub": INF, "A_ub": [[1, 3, 0], [-2, -6, 0]], "b_ub": [1, -2]}, False),
        ({"ub": INF, "bounds": (0, 0.3), "A_eq": [1, 1, 1], "b_eq": 1}, True),
        ({"ub": INF, "bounds": (0, 0.4), "A_eq": [1, 1, 1], "b_eq": 1}, False),
    ],
)
def test_infeasibility_is_proved_only_where_it_holds(given, is_infeasible):
    proof = gtrs.verify(norm(y=[1, 2, 3]), norm(), claim("infeasible"), **given)
    assert proof.verified == is_infeasible == (proof.lower == INF)


@pytest.mark.parametrize(("high", "is_unbounded"), [(INF, True), (9.0, False)])
def test_a_ray_must_keep_to_the_bounds(high, is_unbounded):
    result = claim("unbounded", [0, 0, 0], direction=[1, 0, 0])
    proof = gtrs.verify(Q(None, [-1, 1, 0]), norm([[0, 1, 1]]), result, ub=1, bounds=(0, high))
    assert proof.verified == is_unbounded == (proof.upper == -INF)


def test_a_point_outside_its_bounds_is_rejected():
    result = claim("optimal", [1 + 1e-10, 0, 0], 1.0, multiplier=0.0)
    proof = gtrs.verify(norm(y=[2, 0, 0]), norm(), result, ub=9, bounds=(0, 1))
    assert not proof.verified and "misses bounds" in proof.message


def test_bad_inequalities_are_named():
    for given, words in [({"bounds": (2, 1)}, "bounds"), ({"A_ub": [1, 1, 1]}, "b_ub")]:
        with pytest.raises(ValueError, match=words):
            gtrs.verify(norm(y=[1, 2, 3]), norm(), claim("infeasible"), **given)
