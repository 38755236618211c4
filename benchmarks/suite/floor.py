"""A whole certified solve against the floor.

The floor is the time of SciPy's products alone for someone who is told the optimal multiplier and
its least eigenvalue: conjugate gradients to a relative gap of 1e-9, then a Lanczos test of half
that eigenvalue with a failure probability of 1e-6.
"""

import statistics

import numpy as np
from scipy.sparse.linalg import cg

import gtrs
from gtrs_ext._core.control import Control
from gtrs_ext._krylov.lanczos import Lanczos
from gtrs_ext._matrix.pencil import Pencil

from .kernels import prepared
from .measuring import QUICK, ratio, tracked
from .problems import GAMMA, with_margin

SHAPES = [(2000, 10)] if QUICK else [(10**4, 10), (10**4, 100), (10**5, 10)]
MARGINS = [1e-2, 1e-4, 1e-6]


def floor_products(problem, margin):
    b, iterates = problem.terms0[1] + GAMMA * problem.terms1[1], []
    tolerance = np.sqrt(1e-9 * abs(problem.optimum) * margin / 2)
    cg(problem.definite, -b, rtol=0, atol=tolerance, callback=iterates.append)
    matrix = prepared(problem.definite)
    run = Lanczos(Pencil(matrix, matrix, Control()))
    run.begin(1.0, 0.0)
    assert run.proves(margin / 2, 1e-6, 10**5)
    return len(iterates) + run.steps


def measure(shape, margin):
    problem = with_margin(*shape, margin)
    count, v = floor_products(problem, margin), np.ones(shape[0])

    def floor():
        for _ in range(count):
            problem.definite @ v

    def paper():
        assert gtrs.approx_gtrs(*problem.quadratics(), eps=1e-9 * abs(problem.optimum)).success

    return {
        "solve": ratio(problem.solve, floor),
        "products": problem.solve().nmatvec / count,
        "approx_gtrs": ratio(paper, floor),
    }


class Floor:
    params = (["solve", "products", "approx_gtrs"], SHAPES, MARGINS)
    param_names = ("of", "(n, nonzeros a row in A1)", "margin")

    def setup_cache(self):
        return {(shape, margin): measure(shape, margin) for shape in SHAPES for margin in MARGINS}

    @tracked("times the floor")
    def track_ratio(self, table, of, shape, margin):
        return table[shape, margin][of]

    @tracked("times the floor")
    def track_geometric_mean(self, table, of):
        return statistics.geometric_mean(row[of] for row in table.values())

    track_geometric_mean.params, track_geometric_mean.param_names = params[:1], param_names[:1]
