"""A problem that a release decided stays decided, and in the same way.

`stored/statuses-0.2.json` has a letter for each seed of each family: the first of the status that
0.2.0 gave, or a dash where it made no claim. Other tests judge whether those claims are true.
"""

import json
from pathlib import Path

import numpy as np
import pytest
from support import posed_problems
from support.exact_planes import random_plane_problem
from support.integer_problems import random_problem
from support.planted_problems import random_case

import gtrs

STORED = json.loads((Path(__file__).parents[1] / "stored" / "statuses-0.2.json").read_text())
CLAIMS = {"o": "optimal", "i": "infeasible", "u": "unbounded"}

pytestmark = pytest.mark.usefixtures("one_thread")


def expanded(problem, **rows):
    q0, q1 = gtrs.Quadratic(*problem.q0), gtrs.Quadratic(*problem.q1)
    return q0, q1, {"lb": problem.lb, "ub": problem.ub, **rows}


def on_a_plane(seed):
    problem = random_plane_problem(seed)
    return expanded(problem, A_eq=problem.E, b_eq=problem.e)


def squares(seed):
    q0, q1, lb, ub = posed_problems.draw(np.random.default_rng(seed))
    storage = posed_problems.STORAGES[seed % 4]
    return q0.build(storage), q1.build(storage), {"lb": lb, "ub": ub}


FAMILIES = {
    "integers": lambda seed: expanded(random_problem(seed)),
    "planted": lambda seed: random_case(seed).arguments(),
    "squares": squares,
    "on a plane": on_a_plane,
}


@pytest.mark.parametrize("family", FAMILIES)
def test_no_released_claim_has_changed(family):
    changed = {}
    for seed, letter in enumerate(STORED[family]):
        if letter in CLAIMS:
            q0, q1, constraints = FAMILIES[family](seed)
            result = gtrs.solve(q0, q1, **constraints)
            if result.status != CLAIMS[letter]:
                changed[seed] = letter, result.message
    assert not changed
