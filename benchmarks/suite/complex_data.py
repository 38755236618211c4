"""A dense complex fit under a limit on its power, beside what one would write with SciPy.

That baseline forms A'A by zherk, and solves the secular equation on its eigendecomposition. Both
sides start from the complex arrays, on one thread.
"""

import math

import numpy as np
import scipy.linalg as la
from scipy.optimize import brentq
from threadpoolctl import threadpool_limits

import gtrs

from .measuring import QUICK, ratio, seconds, tracked

norm2 = gtrs.Quadratic.squared_norm


def shaped_beam(elements, directions):
    """An irregular array whose pattern should be flat over a sector, and nothing elsewhere."""
    places = np.random.default_rng(0).uniform(0, elements / 2, elements)
    sines = np.linspace(-1, 1, directions)
    return np.exp(2j * np.pi * np.outer(sines, places)), (abs(sines - 0.3) < 0.2) + 0j


def by_hand(A, y, power):
    values, V = la.eigh(la.blas.zherk(1.0, A.T).conj(), lower=False, driver="evd")
    c = (y.conj() @ A @ V).conj()
    top = math.log(la.norm(c) / power**0.5)
    t = brentq(lambda t: la.norm(c / (values + math.exp(t))) ** 2 - power, top - 30, top)
    return V @ (c / (values + math.exp(t)))


class ComplexFit:
    params = ([20] if QUICK else [20, 400],)
    param_names = ("elements",)

    def setup(self, elements):
        A, y = shaped_beam(elements, 6 * elements)
        power = 0.05 / elements
        self.ours = lambda: gtrs.solve(norm2(A, y), norm2(), ub=power, workers=1)
        self.theirs = lambda: by_hand(A, y, power)
        result = self.ours()
        assert result.success, result.message
        assert math.isclose(result.fun, la.norm(A @ self.theirs() - y) ** 2, rel_tol=1e-7)

    @tracked("seconds")
    def track_seconds(self, elements):
        with threadpool_limits(1):
            return seconds(self.ours)

    @tracked("times the baseline")
    def track_ratio(self, elements):
        with threadpool_limits(1):
            return ratio(self.ours, self.theirs)
