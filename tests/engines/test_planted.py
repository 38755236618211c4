"""Random ill-conditioned, singular, distant and coarse problems, judged as they were posed.

GTRS_PLANTED_COUNT sets the number of problems, and GTRS_PLANTED_FIRST the first seed. With
pytest's -s, the counts are printed.
"""

from __future__ import annotations

import functools
import math
import os
from collections import Counter
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
from support.dyadic import Dyadic
from support.planted_problems import FAMILIES, random_case
from support.posed_judge import CLAIMS, Posed, faults
from support.posed_terms import Expanded, MultipliedOut, Squares, Sum
from support.routes import subspace_alone

import gtrs

pytestmark = pytest.mark.usefixtures("one_thread")

COUNT = int(os.environ.get("GTRS_PLANTED_COUNT", "800"))
FIRST = int(os.environ.get("GTRS_PLANTED_FIRST", "0"))
# Seeds that always run, and what makes each delicate. A coarse operator is in single precision.
DELICATE = {
    6634: "a row that cancels altogether",
    8890: "an operator's row that cancels, which its probes do not show",
    1074: "a polished point whose allowance is estimated lower than before",
    8433: "an exact fit that runs away along its null space when it is polished",
    7661: "a complex operator whose residual must be 0",
    12630: "a variable that appears nowhere",
    21232: "an ill-conditioned operator with uneven columns",
    25708: "an ill-conditioned operator with uneven columns",
    44818: "an indefinite sum of operators in very uneven units",
    40282: "a point that is no better than the origin",
    26488: "a coarse constraint that is inactive",
    98296: "a coarse operator with uneven rows",
    81494: "a point that drifts along a shared null vector",
    56470: "a point that drifts along a shared null vector",
    42872: "a vector that single precision cannot hold",
    237888: "a feasible set along a singular value of 1e-12",
    305879: "a feasible set that exists only by the rounding of M'M",
    315058: "polishing that must go on",
    315714: "polishing that must go on",
    316770: "polishing that must go on",
    61375: "a step that is short only beside a distant x",
    233672: "a coarse constraint of little weight",
    238840: "a coarse constraint of little weight",
    303512: "a coarse constraint of little weight",
    364600: "a ray that a coarse constraint seems to allow",
    373322: "a point that drifts until the gap is a tenth of the value",
    379210: "a point that drifts until the gap is a tenth of the value",
    326727: "an iteration that overflows beside an operator",
    369399: "an iteration that overflows beside an operator",
    544144: "an ill-conditioned fit that drifts under a loose bound",
    633575: "a null vector with next to no slope",
}
ROUTES = {"default": gtrs.solve, "subspace alone": subspace_alone}
# The share of each family on which a route may stall. Without the dense engine, what M'M cannot
# resolve stays open, and so do slopes and margins under the root of the precision.
STALLS = {
    "default": {family.__name__: 0.005 for family in FAMILIES} | {"without_minimiser": 0.03},
    "subspace alone": {
        "ill_conditioned": 0.17, "rank_deficient": 0.1, "weighted_sum": 0.03, "lopsided": 0.01,
        "distant_origin": 0.03, "loose_bound": 0.01, "singular_pair": 0.04, "deflated": 0.12,
        "without_minimiser": 0.25, "single_precision": 0.11, "cancelling": 0.22,
    },
}  # fmt: skip


@functools.cache
def survey() -> tuple[Counter, dict[str, list[str]]]:
    """The count of each route, family and status; and each route's faults."""
    counts, found = Counter(), {route: [] for route in ROUTES}
    for seed in (*range(FIRST, FIRST + COUNT), *DELICATE):
        case = random_case(seed)
        q0, q1, options = case.arguments()
        for route, solve in ROUTES.items():
            try:
                result = case.converted(solve(q0, q1, **options))
            except Exception as error:
                found[route].append(f"seed {seed}, {case.family}: raised {error!r}")
                continue
            counts[route, case.family, result.status in CLAIMS] += 1
            found[route] += [
                f"seed {seed}, {case.family}: {f}" for f in faults(case.problem, result)
            ]
    return counts, found


@pytest.mark.parametrize("route", ROUTES)
def test_no_claim_is_false(route):
    found = survey()[1][route]
    assert not found, "\n".join([f"{len(found)} faults", *found[:40]])


@pytest.mark.parametrize("route", ROUTES)
def test_stalls_are_few_in_every_family(route):
    counts = survey()[0]
    for family, share in STALLS[route].items():
        stalls, claims = counts[route, family, False], counts[route, family, True]
        print(f"{route}, {family}: {claims} claims, {stalls} stalls")
        expected = share * (stalls + claims)
        assert claims and stalls <= expected + 2 * math.sqrt(expected), family


def test_sums_and_products_are_exact():
    rng = np.random.default_rng(0)
    M, x = rng.normal(size=(3, 4)) * 10.0 ** rng.integers(-200, 200, (3, 4)), rng.normal(size=4)
    rows = [sum(Fraction(a) * Fraction(v) for a, v in zip(row, x, strict=True)) for row in M]
    product = Dyadic.of(M) @ Dyadic.of(x)
    assert (product @ product + Dyadic.of(0.1)).fraction() == sum(r * r for r in rows) + Fraction(
        0.1
    )
    assert list(product.rounded()) == list(map(float, rows))
    assert list((Dyadic.of([[1 + 2j]]) @ Dyadic.of([3 - 1j])).rounded()) == [5, 5]


def claim(x, fun, bound=None, status="optimal", direction=None, message=""):
    x, direction = (None if v is None else np.array(v, float) for v in (x, direction))
    bound = fun if bound is None else bound
    return gtrs.Result(x, fun, bound, 0.0, status, message, 1, 0, "dense", None, direction)


def kinds(problem, result):
    return {kind for kind, _ in faults(problem, result)}


BALL = Sum([Squares(np.eye(2), np.zeros(2))])
# The point of the unit disc that is nearest to (2, 0).
NEAREST = Posed(Sum([Squares(np.eye(2), np.array([2.0, 0]))]), BALL, -math.inf, 1, np.eye(2)[0], 1)


@pytest.mark.parametrize(
    ("result", "kind"),
    [
        (claim(None, math.inf, status="infeasible"), "false infeasible"),
        (claim([1, 0], 1.0, -math.inf, "unbounded"), "false unbounded"),
        (claim(None, 1.0), "a claim without a point"),
        (claim([0, 0], 4.0), "lower_bound is above the optimum"),
        (claim([0, 0], 4.0, 1 + 1e-11, "stalled"), "lower_bound is above the optimum"),
        (claim([0, 0], 4.0, 1.0), "q0(x) is above the optimum"),
        (claim([1 + 1e-11, 0], 1.0), "x is infeasible"),
        (claim([2, 0], 0.0, status="stalled"), "x is infeasible"),
        (claim([1, 0], 1 - 1e-8), "fun is not q0(x)"),
        (claim([1, 0], -1e-30), "a sum of squares is negative"),
        (claim([1, 0], 1.0, 1 - 1e-8), "the gap is open"),
    ],
)
def test_the_judge_rejects_each_kind_of_false_claim(result, kind):
    assert not kinds(NEAREST, claim([1, 0], 1.0))
    assert kind in kinds(NEAREST, result)


def test_the_judge_wants_every_digit_for_a_zero_rtol():
    result = claim([math.cos(1e-8), math.sin(1e-8)], 1.0)
    assert not kinds(NEAREST, result)
    assert kinds(replace(NEAREST, rtol=0.0), result) == {"x is far from the minimiser"}


def test_the_judge_wants_the_allowance_mentioned():
    exact, result = replace(NEAREST, rtol=0.0), claim([1, 0], 1.0, 1 - 1e-14)
    assert kinds(exact, result) == {"the allowance goes unmentioned"}
    assert not kinds(exact, replace(result, message="closed only by the rounding allowance"))


def test_the_judge_forgives_nothing_for_a_distant_origin():
    centre = np.array([2.0**23, 0])
    q0, q1 = (Sum([Expanded(np.eye(2), -c, c @ c)]) for c in (centre + np.array([2, 0]), centre))
    problem = Posed(q0, q1, -math.inf, 1, centre + np.array([1, 0]), 1, radius=1)
    assert not kinds(problem, claim(problem.x, 1.0))
    assert kinds(problem, claim(centre + np.array([0.8, 0.6]), 1.8)) == {
        "x is far from the minimiser"
    }


def test_the_judge_allows_rounding_at_the_minimiser_and_not_far_along_a_null_vector():
    q0 = Sum([MultipliedOut(np.ones((1, 2)), np.array([2.0]))])
    problem = Posed(q0, BALL, -math.inf, 1e20, np.ones(2), is_unique=False, is_shortest=True)
    assert not kinds(problem, claim([1, 1], 0.0))
    assert kinds(problem, claim([1e9 + 2, -1e9], 0.0)) == {"x is not short"}
    assert "fun is not q0(x)" in kinds(problem, claim([1e9 + 2, -1e9], -198.0))
    assert "q0(x) is above the optimum" in kinds(problem, claim([1e9, -1e9], 4.0, 0.0))


def test_the_judge_gives_each_operator_its_own_precision():
    single = replace(NEAREST, q1=Sum([replace(BALL[0], form="single")]))
    result = claim([1 + 1e-7, 0], (1 - 1e-7) ** 2)
    assert not kinds(single, result) and "x is infeasible" in kinds(NEAREST, result)


def test_the_judge_follows_a_ray():
    q0, q1 = Sum([Expanded(0 * np.eye(2), -np.ones(2))]), Sum([Squares(np.eye(2)[:1], np.zeros(1))])
    problem = Posed(q0, q1, -math.inf, 1, np.zeros(2), status="unbounded")

    def along(direction):
        return kinds(problem, claim([0, 0], 0.0, -math.inf, "unbounded", direction))

    assert not along([0, 1])
    assert along([0, -1]) == {"q0 does not fall along the direction"}
    assert along([1, 1]) == {"the direction leaves the feasible set"}
    assert kinds(problem, claim([0, 0], 0.0)) == {"false optimal"}
    assert kinds(problem, claim([0, 0], 0.0, -9, "stalled")) == {"lower_bound is above the optimum"}
