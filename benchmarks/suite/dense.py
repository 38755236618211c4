"""Dense solves against an eigendecomposition of the same size, and against each other."""

import numpy as np
import scipy.linalg

import gtrs

from .measuring import QUICK, ratio, tracked
from .problems import dense


class Dense:
    params = ([4, 30] if QUICK else [4, 30, 200, 1500],)
    param_names = ("n",)

    def setup(self, n):
        self.problem = dense(n)

    def time_solve(self, n):
        self.problem.solve()

    @tracked("times scipy.linalg.eigh")
    def track_ratio(self, n):
        pencil = self.problem.terms1[0], self.problem.definite
        return ratio(self.problem.solve, lambda: scipy.linalg.eigh(*pencil))


class Batch:
    def setup(self):
        problems = [dense(4, seed) for seed in range(500)] * (1 if QUICK else 100)
        columns = zip(*(p.terms0 + p.terms1 for p in problems), strict=True)
        self.stacks = [np.array(column) for column in columns]
        assert np.allclose(gtrs.solve_batch(*self.stacks).fun, [p.optimum for p in problems])

    def time_solve_batch(self):
        gtrs.solve_batch(*self.stacks)

    @tracked("times numpy.linalg.eigh")
    def track_ratio(self):
        return ratio(self.time_solve_batch, lambda: np.linalg.eigh(self.stacks[0]))


class Crossover:
    """What `method="auto"` chooses by."""

    params = ([32] if QUICK else [24, 32, 40, 48, 64],)
    param_names = ("n",)

    @tracked("times the subspace engine")
    def track_dense_engine(self, n):
        problem = dense(n)
        return ratio(*(lambda m=m: problem.solve(method=m) for m in ("dense", "subspace")))
