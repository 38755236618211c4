"""Steps with sparse equalities, beside projected Lanczos on SuperLU, which proves nothing.

applications.py times them.
"""

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.optimize import brentq
from scipy.sparse.linalg import splu

import gtrs

from .measuring import QUICK

SHRINK = 10 if QUICK else 1
RESIDUAL = 1e-6  # relative, at which the baseline stops


def trajectory_step(rng):
    """A step of SQP: indefinite blocks for the stages, which the linearised dynamics tie."""
    stages, states, size = 3000 // SHRINK, 4, 6
    blocks = rng.normal(size=(stages, size, size))
    H = sp.block_diag(blocks @ blocks.transpose(0, 2, 1) / size - 0.5 * np.eye(size))
    dynamics = sp.block_diag(np.eye(states, size) + 0.1 * rng.normal(size=(stages, states, size)))
    return steps(rng, H, dynamics - sp.kron(sp.eye_array(stages, k=1), np.eye(states, size)))


def network_circulation(rng):
    """A change of the flows on a grid that keeps every node balanced."""
    side = 150 // SHRINK
    line = sp.diags_array([-1.0, 1], offsets=[0, 1], shape=(side - 1, side))
    G = sp.vstack([sp.kron(line, sp.eye_array(side)), sp.kron(sp.eye_array(side), line)])
    return steps(rng, sp.diags_array(rng.lognormal(0, 1, G.shape[0]) - 0.5), sp.csr_array(G.T)[1:])


def on_sphere(values, slopes, radius):
    """The minimiser of a diagonal problem that is not hard."""
    gaps = values - values[0]
    ends = abs(slopes[0]) / radius / 2, 2 * la.norm(slopes) / radius
    return -slopes / (gaps + brentq(lambda t: la.norm(slopes / (gaps + t)) - radius, *ends))


def projected_lanczos(H, g, radius, E):
    transposed = sp.csr_array(E.T)
    factor = splu(sp.csc_array(E @ transposed), "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})
    w, vectors, alpha, beta = g, [], [], []
    while True:
        w = w - transposed @ factor.solve(E @ w)
        beta.append(la.norm(w))
        if alpha:
            values, axes = la.eigh_tridiagonal(alpha, beta[1:-1])
            y = axes @ on_sphere(values, beta[0] * axes[0], radius)
            if beta[-1] * abs(y[-1]) <= RESIDUAL * beta[0]:
                return y @ np.array(vectors)
        vectors.append(v := w / beta[-1])
        w = H @ v - (beta[-1] * vectors[-2] if alpha else 0)
        alpha.append(v @ w)
        w -= alpha[-1] * v


def steps(rng, H, E):
    H, E, g = sp.csr_array(H), sp.csr_array(E), rng.normal(size=H.shape[0])
    radius = la.norm(g) / 2

    def baseline():
        x = projected_lanczos(H, g, radius, E)
        return g @ x + x @ (H @ x) / 2

    return lambda: gtrs.solve_trs(H, g, radius, A_eq=E, b_eq=np.zeros(E.shape[0])).fun, baseline
