"""A dense complex fit under a limit on its power, beside what one would write with SciPy.

That baseline forms A'A by zherk, and solves the secular equation on its eigendecomposition.
applications.py times them.
"""

import math

import numpy as np
import scipy.linalg as la
from scipy.optimize import brentq

import gtrs

from .measuring import QUICK

norm2 = gtrs.Quadratic.squared_norm


def by_hand(A, y, power):
    values, V = la.eigh(la.blas.zherk(1.0, A.T).conj(), lower=False, driver="evd")
    c = (y.conj() @ A @ V).conj()
    top = math.log(la.norm(c) / power**0.5)
    t = brentq(lambda t: la.norm(c / (values + math.exp(t))) ** 2 - power, top - 30, top)
    return V @ (c / (values + math.exp(t)))


def complex_beam_shaping(rng):
    """An irregular array whose pattern should be flat over a sector, and nothing elsewhere."""
    elements = 20 if QUICK else 400
    places, sines = rng.uniform(0, elements / 2, elements), np.linspace(-1, 1, 6 * elements)
    A, y = np.exp(2j * np.pi * np.outer(sines, places)), (abs(sines - 0.3) < 0.2) + 0j
    power = 0.05 / elements

    def baseline():
        return la.norm(A @ by_hand(A, y, power) - y) ** 2

    return lambda: gtrs.solve(norm2(A, y), norm2(), ub=power).fun, baseline
