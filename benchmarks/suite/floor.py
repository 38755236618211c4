"""A whole certified solve against the floor.

The floor is the time of SciPy's products alone for someone who is told the optimal multiplier and
its least eigenvalue: conjugate gradients to a relative gap of 1e-9, then a Lanczos test of half
that eigenvalue with a failure probability of 1e-6.
"""

import itertools
import statistics

import numpy as np
from scipy.sparse.linalg import cg

import gtrs
from gtrs_ext._core.control import Control
from gtrs_ext._krylov.lanczos import Lanczos
from gtrs_ext._matrix.pencil import Pencil

from .kernels import prepared
from .measuring import QUICK, reported, rested, tracked
from .problems import GAMMA, with_margin

SHAPES = [(2000, 10)] if QUICK else [(10**4, 10), (10**4, 100), (10**5, 10)]
MARGINS = [1e-4] if QUICK else [1e-2, 1e-4, 1e-6]
FAMILIES = ["overlapping", "cancelling"]
MEASURES = ["solve, one thread", "solve, two threads", "approx_gtrs, two threads", "products"]


def floor_products(problem, margin):
    b, iterates = problem.terms0[1] + GAMMA * problem.terms1[1], []
    tolerance = np.sqrt(1e-9 * abs(problem.optimum) * margin / 2)
    cg(problem.definite, -b, rtol=0, atol=tolerance, callback=iterates.append)
    matrix = prepared(problem.definite)
    run = Lanczos(Pencil(matrix, matrix, Control()))
    run.begin(1.0, 0.0)
    assert run.proves(margin / 2, 1e-6, 10**5)
    return len(iterates) + run.steps


def measure(family, shape, margin):
    problem = with_margin(*shape, margin, cancelling=family == "cancelling")
    count, v = floor_products(problem, margin), np.ones(shape[0])

    def floor():
        for _ in range(count):
            problem.definite @ v

    def paper():
        assert gtrs.approx_gtrs(*problem.quadratics(), eps=1e-9 * abs(problem.optimum)).success

    calls = (lambda: problem.solve(workers=1), lambda: problem.solve(workers=2), paper)
    rounds = [[rested(call) for call in (floor, *calls)] for _ in range(1 if QUICK else 3)]
    ratios = np.median([np.divide(times[1:], times[0]) for times in rounds], axis=0)
    return dict(zip(MEASURES, [*ratios.tolist(), problem.solve().nmatvec / count], strict=True))


class Floor:
    params = reported(MEASURES, FAMILIES, SHAPES, MARGINS)
    param_names = ("of", "family", "(n, nonzeros a row in A1)", "margin")

    def setup_cache(self):
        return {case: measure(*case) for case in itertools.product(FAMILIES, SHAPES, MARGINS)}

    @tracked("times the floor")
    def track_ratio(self, table, of, family, shape, margin):
        return table[family, shape, margin][of]

    @tracked("times the floor")
    def track_geometric_mean(self, table, of, family):
        return statistics.geometric_mean(row[of] for key, row in table.items() if key[0] == family)

    track_geometric_mean.params, track_geometric_mean.param_names = params[:2], param_names[:2]
