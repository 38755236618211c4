"""`solve_cubic` beside GALAHAD's RQS and GLRT, which need `pip install galahad-optrove`.

    python -m suite.cubic PEER PATTERN WEIGHT

prints our best processor time over the peer's, on one thread. It runs at its loosest tolerance that
comes within 1e-8 of the optimum, and gets nan without one. As in `peers`, it is a process of its
own because GALAHAD reads OpenMP settings when it loads.
"""

import ctypes
import importlib.util
import math
import os
import subprocess
import sys
import time
import timeit
from functools import partial
from pathlib import Path

import numpy as np

import gtrs

from .measuring import QUICK, reported, tracked
from .peers import SETTINGS, TOLERANCES, Factorising, subproblem
from .problems import PATTERNS

N = 900 if QUICK else 4900
WEIGHTS = [1.0] if QUICK else [100.0, 1.0, 0.01]
PEER_SECONDS = 20


class GlrtControl(ctypes.Structure):
    """The head of glrt_control_type, with room for the rest."""

    _fields_ = (
        ("flags_and_counts", ctypes.c_int * 9),
        ("stop_relative", ctypes.c_double),
        ("rest", ctypes.c_char * 1024),
    )


def glrt(H, g, weight, tolerance):
    """By reverse communication with the C interface."""
    import galahad.glrt

    library = ctypes.CDLL(galahad.glrt.__file__)
    handle, control, request = ctypes.c_void_p(), GlrtControl(), ctypes.c_int()
    state, settings, asked = map(ctypes.byref, (handle, control, request))

    def solve():
        library.glrt_initialize(state, settings, asked)
        control.stop_relative = tolerance
        library.glrt_import_control(settings, state, asked)
        x, residual, v = work = np.array([0 * g, g, 0 * g])
        arguments = [ctypes.c_double(3), ctypes.c_double(weight)]
        arguments += [row.ctypes.data_as(ctypes.c_void_p) for row in work]
        request.value, multiply, restart = 1, 3, 4
        while request.value > 0:
            library.glrt_solve_problem(state, asked, len(x), *arguments)
            if request.value == multiply:
                v[:] = H @ v
            if request.value == restart:
                residual[:] = g
        library.glrt_terminate(state, settings, ctypes.create_string_buffer(1024))
        return x

    return solve


def rqs(H, g, weight, tolerance):
    from galahad import rqs

    lower = Factorising(H, g, tolerance)

    def solve():
        rqs.load(lower.n, *lower.pattern, {**rqs.initialize(), "stop_normal": tolerance})
        return rqs.solve_problem(lower.n, 3.0, weight, 0.0, g, len(lower.values), lower.values)

    return solve


def best_time(call):
    times = []
    while len(times) < 5 and sum(times) < 0.3:
        times.append(timeit.timeit(call, timer=time.process_time, number=1))
    return min(times)


PEERS = {"rqs": rqs, "glrt": glrt}


def main(peer, pattern, weight):
    H, g = subproblem(pattern, N)
    ours = partial(gtrs.solve_cubic, H, g, weight, workers=1)
    result = ours()
    assert result.success
    for tolerance in TOLERANCES:
        solve = PEERS[peer](H, g, weight, tolerance)
        x = solve()
        value = g @ x + x @ (H @ x) / 2 + weight * np.linalg.norm(x) ** 3 / 3
        if abs(value - result.fun) <= 1e-8 * abs(result.fun):
            return best_time(ours) / best_time(solve)
    return math.nan


class CubicSteps:
    params = reported(list(PEERS), PATTERNS, WEIGHTS)
    param_names = ("peer", "pattern", "weight")

    @tracked("times the peer")
    def track_ratio(self, peer, pattern, weight):
        """NaN if the peer is not installed, too slow, or more than 1e-8 off."""
        if importlib.util.find_spec("galahad") is None:
            return math.nan
        command = [sys.executable, "-m", "suite.cubic", peer, pattern, repr(weight)]
        folder, settings = Path(__file__).parents[1], os.environ | SETTINGS
        try:
            output = subprocess.check_output(
                command, cwd=folder, env=settings, timeout=PEER_SECONDS
            )
        except subprocess.TimeoutExpired:
            return math.nan
        return float(output.split()[-1])


if __name__ == "__main__":
    print("\n", main(*sys.argv[1:3], float(sys.argv[3])))
