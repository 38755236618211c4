"""Other trust-region subproblem solvers. GALAHAD's need `pip install galahad-optrove`.

    python -m suite.peers PEER PATTERN N RADIUS OPTIMUM

prints a solver's best time at its loosest tolerance that comes within 1e-8 of the optimum, or nan.
It runs in a process of its own, because GALAHAD reads OpenMP settings when it loads, and so that a
slow solver can be ended.
"""

import ctypes
import sys
import timeit

import numpy as np
import scipy.sparse as sp
from scipy.optimize._trlib import get_trlib_quadratic_subproblem

from .problems import hessian

TOLERANCES = (1e-3, 1e-4, 1e-5, 1e-6, 1e-7)  # on the relative residual; the first right one counts
SETTINGS = {
    "OMP_CANCELLATION": "TRUE",  # these two are required by GALAHAD's sparse factorisation
    "OMP_PROC_BIND": "TRUE",
    "OMP_PLACES": "sockets",
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
}


def subproblem(pattern, n):
    H = hessian(pattern, n)
    return H, np.random.default_rng(1).standard_normal(H.shape[0]) / np.sqrt(n)


class GltrControl(ctypes.Structure):
    """The head of gltr_control_type, with room for the rest."""

    _fields_ = (
        ("flags_and_counts", ctypes.c_int * 8),
        ("stop_relative", ctypes.c_double),
        ("rest", ctypes.c_char * 1024),
    )


class Krylov:
    def __init__(self, H, g, tolerance):
        self.H, self.g, self.tolerance = H, g, tolerance

    def trust_krylov(self, radius):
        model = get_trlib_quadratic_subproblem(self.tolerance, self.tolerance)(
            0 * self.g, lambda x: 0.0, lambda x: self.g, None, lambda x, v: self.H @ v
        )
        return model.solve(radius)[0]

    def gltr(self, radius):
        """By reverse communication with the C interface; the Python one does not keep x."""
        import galahad.gltr

        library = ctypes.CDLL(galahad.gltr.__file__)
        handle, control, request = ctypes.c_void_p(), GltrControl(), ctypes.c_int()
        state, settings, asked = map(ctypes.byref, (handle, control, request))
        library.gltr_initialize(state, settings, asked)
        control.stop_relative = self.tolerance
        library.gltr_import_control(settings, state, asked)
        x, residual, v = work = np.array([0 * self.g, self.g, 0 * self.g])
        pointers = [row.ctypes.data_as(ctypes.c_void_p) for row in work]
        request.value, multiply, restart = 1, 3, 5
        while request.value > 0:
            library.gltr_solve_problem(state, asked, len(x), ctypes.c_double(radius), *pointers)
            if request.value == multiply:
                v[:] = self.H @ v
            if request.value == restart:
                residual[:] = self.g
        library.gltr_terminate(state, settings, ctypes.create_string_buffer(1024))
        return x


class Factorising:
    def __init__(self, H, g, tolerance):
        self.tolerance = tolerance
        lower = sp.tril(H, format="coo")
        self.n, self.g, self.values = len(g), g, lower.data
        self.pattern = "coordinate", lower.nnz, lower.row.astype(int), lower.col.astype(int), None

    def trs(self, radius):
        from galahad import trs

        trs.load(self.n, *self.pattern, {**trs.initialize(), "stop_normal": self.tolerance**2})
        return trs.solve_problem(self.n, radius, 0.0, self.g, len(self.values), self.values)

    def trek(self, radius):
        from galahad import trek

        trek.load(self.n, *self.pattern, {**trek.initialize(), "stop_residual": self.tolerance})
        return trek.solve_problem(self.n, len(self.values), self.values, self.g, radius)


PEERS = {"trust_krylov": Krylov, "gltr": Krylov, "trs": Factorising, "trek": Factorising}


def main(peer, pattern, n, radius, optimum):
    (H, g), radius, optimum = subproblem(pattern, int(n)), float(radius), float(optimum)
    for tolerance in TOLERANCES:
        solve = getattr(PEERS[peer](H, g, tolerance), peer)
        x = solve(radius)  # the first call also loads the library
        error = abs(g @ x + x @ (H @ x) / 2 - optimum)
        if np.linalg.norm(x) <= radius * (1 + 1e-8) and error <= 1e-8 * abs(optimum):
            times = []
            while len(times) < 5 and sum(times) < 0.3:
                times.append(timeit.timeit(lambda solve=solve: solve(radius), number=1))
            return min(times)
    return np.nan


if __name__ == "__main__":
    print("\n", main(*sys.argv[1:]))
