"""Each kernel, and its speed as a multiple of the same work done with SciPy and NumPy."""

import numpy as np

import gtrs
from gtrs_ext._core.control import Control
from gtrs_ext._iterative.problem import Problem
from gtrs_ext._krylov.lanczos import Lanczos
from gtrs_ext._matrix.intake import from_csr
from gtrs_ext._minimax.nesterov import Nesterov

from .measuring import QUICK, WORKERS, ratio, tracked
from .problems import GAMMA, dominant

STEPS = 20


def prepared(A, wide=False):
    return from_csr(A.shape[0], A.data, A.indices, A.indptr, wide)


class Kernels:
    params = (
        ["A v", "A v, 64-bit", "A(gamma) v", "pair", "Lanczos", "Nesterov", "intake"],
        [10**5] if QUICK else [10**6, 10**7],
        WORKERS[QUICK:],
    )
    param_names = ("kernel", "nonzeros in each matrix", "workers")

    def setup(self, kernel, nonzeros, workers):
        problem = dominant(2 * nonzeros)
        (A0, b0, _), (A1, b1, c1), S, _ = problem
        narrow, wide, v = prepared(A0), prepared(A0, True), b0.copy()
        q0, q1 = problem.quadratics()
        inner = Problem(q0._own_form(), q1._own_form(), -np.inf, 0.0, Control(workers=workers))
        pencil, run = inner.pencil, Lanczos(inner.pencil)
        for _ in range(30):  # past the change to the sliced layout
            pencil.both_times(v)

        def lanczos():
            run.begin(1.0, GAMMA, v)
            run.advance(STEPS)

        def numpy_lanczos():
            u, before, beta = v / np.linalg.norm(v), v, 0.0
            for _ in range(STEPS):
                w = S @ u - beta * before
                w -= (w @ u) * u
                beta = np.linalg.norm(w)
                u, before = w / beta, u

        def nesterov():
            Nesterov(inner, b1).run(GAMMA - 0.05, GAMMA + 0.05, 2.0, STEPS, 0.0)

        def numpy_nesterov():
            x = y = b1
            for step in range(STEPS):
                g0, g1 = A0 @ y + b0, A1 @ y + b1
                gamma = (y @ (g1 + b1) + c1 - g0 @ g1) / (g1 @ g1)
                x, before = y - (g0 + np.clip(gamma, GAMMA - 0.05, GAMMA + 0.05) * g1) / 2, x
                y = x + step / (step + 3) * (x - before)

        self.ours, self.theirs = {
            "A v": (lambda: narrow.times(v, workers), lambda: A0 @ v),
            "A v, 64-bit": (lambda: wide.times(v, workers), lambda: A0 @ v),
            "A(gamma) v": (lambda: pencil.times(1.0, GAMMA, v), lambda: S @ v),
            "pair": (lambda: pencil.both_times(v), lambda: (A0 @ v, A1 @ v)),
            "Lanczos": (lanczos, numpy_lanczos),
            "Nesterov": (nesterov, numpy_nesterov),
            "intake": (lambda: gtrs.Quadratic(A0, b0), lambda: A0 @ v),
        }[kernel]

    def time_gtrs(self, kernel, nonzeros, workers):
        self.ours()

    @tracked("times SciPy's speed")
    def track_speed(self, kernel, nonzeros, workers):
        return ratio(self.theirs, self.ours, rounds=3)
