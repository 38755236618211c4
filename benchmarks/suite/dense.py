"""Dense solves against an eigendecomposition of the same size, and against each other."""

import numpy as np
import scipy.linalg

import gtrs

from .measuring import QUICK, WORKERS, ratio, tracked
from .problems import dense


class Dense:
    """`method="auto"` is the subspace engine over 40 variables."""

    params = ([4, 50] if QUICK else [4, 30, 200, 1500], [None, 1e10], ["auto", "dense"])
    param_names = ("n", "condition", "method")

    def setup(self, n, condition, method):
        self.problem = dense(n, condition=condition)

    def time_solve(self, n, condition, method):
        self.problem.solve(method=method)

    @tracked("times scipy.linalg.eigh")
    def track_ratio(self, n, condition, method):
        pencil = self.problem.terms1[0], self.problem.definite
        return ratio(
            lambda: self.problem.solve(method=method), lambda: scipy.linalg.eigh(*pencil), rounds=3
        )


class Batch:
    params, param_names = (WORKERS,), ("workers",)

    def setup(self, workers):
        problems = [dense(4, seed) for seed in range(500)] * (1 if QUICK else 100)
        columns = zip(*(p.terms0 + p.terms1 for p in problems), strict=True)
        self.stacks = [np.array(column) for column in columns]
        assert np.allclose(gtrs.solve_batch(*self.stacks).fun, [p.optimum for p in problems])

    def time_solve_batch(self, workers):
        gtrs.solve_batch(*self.stacks, workers=workers)

    @tracked("times numpy.linalg.eigh")
    def track_ratio(self, workers):
        return ratio(lambda: self.time_solve_batch(workers), lambda: np.linalg.eigh(self.stacks[0]))


class Crossover:
    """What `method="auto"` chooses by."""

    params = ([32] if QUICK else [24, 40, 64, 96],)
    param_names = ("n",)

    @tracked("times the subspace engine")
    def track_dense_engine(self, n):
        problem = dense(n)
        return ratio(*(lambda m=m: problem.solve(method=m) for m in ("dense", "subspace")))
