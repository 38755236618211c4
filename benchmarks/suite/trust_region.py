"""`solve_trs` and `trust_region` beside other solvers, and the candidates for the factorisation."""

import importlib.util
import math
import os
import statistics
import subprocess
import sys
import timeit
from pathlib import Path

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.optimize import minimize, rosen, rosen_der, rosen_hess, rosen_hess_prod
from scipy.sparse.linalg import splu

import gtrs

from .measuring import QUICK, ratio, tracked
from .peers import PEERS, SETTINGS, subproblem

N = 900 if QUICK else 4900
PATTERNS = ["band"] if QUICK else ["band", "arrow", "grid", "scattered"]
RADII = [0.1, 10.0, 1000.0]
PEER_SECONDS = 20
FASTEST = "fastest right peer"


def peer_seconds(peer, pattern, radius, optimum):
    """NaN if the peer is not installed, too slow, or more than 1e-8 off."""
    if peer != "trust_krylov" and importlib.util.find_spec("galahad") is None:
        return math.nan
    command = [sys.executable, "-m", "suite.peers", peer, pattern, str(N), str(radius)]
    try:
        output = subprocess.check_output(
            command, cwd=Path(__file__).parents[1], env=os.environ | SETTINGS, timeout=PEER_SECONDS
        )
    except subprocess.TimeoutExpired:
        return math.nan
    seconds, value, length = map(float, output.split()[-3:])
    is_right = length <= radius * (1 + 1e-8) and abs(value - optimum) <= 1e-8 * abs(optimum)
    return seconds if is_right else math.nan


def against_peers(pattern, radius):
    H, g = subproblem(pattern, N)
    result = gtrs.solve_trs(H, g, radius)
    assert result.success
    ours = min(timeit.repeat(lambda: gtrs.solve_trs(H, g, radius), number=1, repeat=5))
    ratios = {peer: ours / peer_seconds(peer, pattern, radius, result.fun) for peer in PEERS}
    return ratios | {FASTEST: max(filter(math.isfinite, ratios.values()), default=math.nan)}


class Subproblems:
    params = ([*PEERS, FASTEST], PATTERNS, RADII)
    param_names = ("peer", "pattern", "radius")

    def setup_cache(self):
        return {(p, radius): against_peers(p, radius) for p in PATTERNS for radius in RADII}

    @tracked("times the peer")
    def track_ratio(self, table, peer, pattern, radius):
        return table[pattern, radius][peer]

    @tracked("times the fastest right peer")
    def track_geometric_mean(self, table):
        ratios = [row[FASTEST] for row in table.values()]
        return statistics.geometric_mean(filter(math.isfinite, ratios))

    track_geometric_mean.params, track_geometric_mean.param_names = [], []


class Minimize:
    """Rosenbrock's function, with `hess` beside trust-exact and `hessp` beside trust-krylov."""

    params = (["trust-exact", "trust-krylov"], [10] if QUICK else [10, 100, 300])
    param_names = ("peer", "n")

    def setup(self, peer, n):
        second = {"hess": rosen_hess} if peer == "trust-exact" else {"hessp": rosen_hess_prod}

        def run(method):
            start = np.resize([0.5, 1.5], n)
            result = minimize(rosen, start, jac=rosen_der, method=method, tol=1e-5, **second)
            assert np.linalg.norm(result.jac) < 1e-3

        self.ours, self.theirs = lambda: run(gtrs.trust_region), lambda: run(peer)

    def time_trust_region(self, peer, n):
        self.ours()

    @tracked("times the peer")
    def track_ratio(self, peer, n):
        return ratio(self.ours, self.theirs)


class Factorisations:
    """One factorisation by a general sparse library, against one of the band with its border."""

    params = (["SuperLU", "qdldl"], PATTERNS[:3])
    param_names = ("library", "pattern")

    @tracked("times LAPACK's")
    def track_ratio(self, library, pattern):
        H = subproblem(pattern, N)[0]
        A = (H + 9 * sp.eye_array(N)).tocsc()
        border = int(pattern == "arrow")
        inner, edge = A[border:, border:].tocoo(), A[border:, :border].toarray()

        def banded():
            lower = inner.row >= inner.col
            offsets = (inner.row - inner.col)[lower]
            band = np.zeros((offsets.max() + 1, N - border), order="F")
            band[offsets, inner.col[lower]] = inner.data[lower]
            factor = scipy.linalg.cholesky_banded(band, True, True, False)
            if border:
                scipy.linalg.cho_solve_banded((factor, True), edge, check_finite=False)

        if library == "SuperLU":
            return ratio(
                lambda: splu(A, "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True}), banded
            )
        if importlib.util.find_spec("qdldl") is None:
            return math.nan
        import qdldl

        return ratio(lambda: qdldl.Solver(A), banded)
