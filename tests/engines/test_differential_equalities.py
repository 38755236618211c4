"""Random small integer problems on a plane, with every claim checked by exact elimination.

GTRS_DIFFERENTIAL_COUNT sets the number of problems for each route.
"""

import os

import pytest
from support.exact_planes import faults_on_plane, random_plane_problem

import gtrs
from gtrs._reductions.equalities import on_plane

COUNT = int(os.environ.get("GTRS_DIFFERENTIAL_COUNT", "200"))
# For each route: the method, and the share of the problems that it may leave undecided.
ROUTES = {"eliminated": ("auto", 0.01), "projected": ("subspace", 0.3)}
# A singular ellipsoid that only rounding opens, a tangent plane under large normal terms, and two
# linear functions that are parallel on the plane.
DELICATE = (370, 3852, 92, 576, 1149)


@pytest.mark.parametrize("route", ROUTES)
def test_every_claim_on_a_random_plane_is_true(route, monkeypatch):
    if route == "projected":  # with no elimination to stand behind it
        monkeypatch.setattr(on_plane, "ELIMINATED_SIZE", 0)
        monkeypatch.setattr(on_plane, "HAND_OVER_SIZE", 0)
    (method, share), found, undecided = ROUTES[route], [], 0
    for seed in (*range(COUNT), *DELICATE):
        p = random_plane_problem(seed)
        q0, q1 = gtrs.Quadratic(*p.q0), gtrs.Quadratic(*p.q1)
        result = gtrs.solve(q0, q1, lb=p.lb, ub=p.ub, A_eq=p.E, b_eq=p.e, method=method)
        found += [f"seed {seed}: {fault}" for fault in faults_on_plane(p, result)]
        undecided += result.status == "stalled"
    assert not found, "\n".join(found[:20])
    assert undecided <= share * COUNT + len(DELICATE) * (route == "projected")
