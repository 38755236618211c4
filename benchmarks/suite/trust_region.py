"""`solve_trs` and `trust_region` beside other solvers."""

import functools
import importlib.util
import math
import os
import statistics
import subprocess
import sys
import timeit
from pathlib import Path

import numpy as np
from scipy.optimize import minimize, rosen, rosen_der, rosen_hess, rosen_hess_prod

import gtrs

from .measuring import QUICK, WORKERS, ratio, reported, tracked
from .peers import PEERS, SETTINGS, subproblem
from .problems import PATTERNS

N = 900 if QUICK else 4900
RADII = [10.0] if QUICK else [0.1, 10.0, 1000.0]
PEER_SECONDS = 8
FASTEST = "fastest right peer"


def peer_seconds(peer, pattern, radius, optimum):
    """NaN if the peer is not installed, too slow, or more than 1e-8 off."""
    if peer != "trust_krylov" and importlib.util.find_spec("galahad") is None:
        return math.nan
    command = [sys.executable, "-m", "suite.peers", peer, pattern, *map(repr, (N, radius, optimum))]
    try:
        output = subprocess.check_output(
            command, cwd=Path(__file__).parents[1], env=os.environ | SETTINGS, timeout=PEER_SECONDS
        )
    except subprocess.TimeoutExpired:
        return math.nan
    return float(output.split()[-1])


def against_peers(pattern, radius):
    """Our time over each peer's, by our number of threads."""
    H, g = subproblem(pattern, N)
    result = gtrs.solve_trs(H, g, radius)
    assert result.success
    theirs = {peer: peer_seconds(peer, pattern, radius, result.fun) for peer in PEERS}
    theirs[FASTEST] = min(filter(math.isfinite, theirs.values()), default=math.nan)
    ratios = {}
    for workers in WORKERS:
        call = functools.partial(gtrs.solve_trs, H, g, radius, workers=workers)
        ours = min(timeit.repeat(call, number=1, repeat=5))
        ratios |= {(peer, workers): ours / seconds for peer, seconds in theirs.items()}
    return ratios


class Subproblems:
    params = reported(WORKERS, [FASTEST, *PEERS], PATTERNS, RADII)
    param_names = ("workers", "peer", "pattern", "radius")

    def setup_cache(self):
        return {(p, radius): against_peers(p, radius) for p in PATTERNS for radius in RADII}

    @tracked("times the peer")
    def track_ratio(self, table, workers, peer, pattern, radius):
        return table[pattern, radius][peer, workers]

    @tracked("times the fastest right peer")
    def track_geometric_mean(self, table, workers):
        ratios = [row[FASTEST, workers] for row in table.values()]
        answered = list(filter(math.isfinite, ratios))
        return statistics.geometric_mean(answered) if answered else math.nan

    track_geometric_mean.params, track_geometric_mean.param_names = params[:1], param_names[:1]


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
            return result

        self.ours, self.theirs = lambda: run(gtrs.trust_region), lambda: run(peer)

    def time_trust_region(self, peer, n):
        self.ours()

    @tracked("times the peer")
    def track_ratio(self, peer, n):
        return ratio(self.ours, self.theirs)

    @tracked("times the peer")
    def track_hessian_calls(self, peer, n):
        """Ours include those that prove the end not to be a saddle."""
        return self.ours().nhev / self.theirs().nhev
