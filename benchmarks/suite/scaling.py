"""Time, products and memory against the number N of nonzeros, and the exponent of time in N."""

import itertools
import time
from unittest import mock

import numpy as np

import gtrs
from gtrs._model.options import new_control

from .measuring import QUICK, peak_bytes, reported, seconds, tracked
from .problems import dominant, expander

SIZES = [10**4, 10**5] if QUICK else [10**4, 10**5, 10**6, 10**7, 10**8]
FAMILIES = {
    "dominant": dominant,
    "dominant, growing density": lambda size: dominant(size, "density"),
    "Lanczos certificate": expander,
    "crowded eigenvalues": lambda size: dominant(size, planted_gaps=False),
}
SOLVERS = ["solve", "solve, one thread", "approx_gtrs", "approx_convex"]
BASELINE = "SciPy product"
EPS = 1e-7


def sizes(name, family):
    """Without planted gaps, `approx_convex` takes many minutes from 1e7 on.

    Only `solve` goes to 1e8, on the two families whose conditioning stays put as n grows.
    """
    if name in ("solve", BASELINE) and family in ("dominant", "Lanczos certificate"):
        return SIZES
    return SIZES[: 3 if name == "approx_convex" and not family.startswith("dominant") else 4]


def approximate(name, problem):
    """The number of products, which `approx_convex` does not report."""
    controls = []

    def recording(*arguments, **options):
        controls.append(new_control(*arguments, **options))
        return controls[-1]

    with mock.patch("gtrs._approx.new_control", recording):
        answer = getattr(gtrs, name)(*problem.quadratics(), eps=EPS)
    value = answer.value if name == "approx_convex" else answer.fun
    assert -1e-12 <= value - problem.optimum <= EPS
    return controls[0].nmatvec


def measure(name, problem):
    (A0, v, _), (A1, _, _) = problem[:2]

    def call():
        if name == BASELINE:
            _ = A0 @ v, A1 @ v
            return 1
        if name.startswith("solve"):
            return problem.solve(workers=None if name == "solve" else 1).nmatvec
        return approximate(name, problem)

    products, start = [], time.perf_counter()
    memory = peak_bytes(lambda: products.append(call()))
    times = [time.perf_counter() - start]
    while not QUICK and len(times) < 4 and sum(times) < 3:
        times.append(seconds(call))
    return {"N": A0.nnz + A1.nnz, "seconds": min(times), "products": products[0], "bytes": memory}


def measure_all():
    table = {}
    for (family, generate), size in itertools.product(FAMILIES.items(), SIZES):
        names = [name for name in (*SOLVERS, BASELINE) if size in sizes(name, family)]
        problem = generate(size) if names else None
        table |= {(name, family, size): measure(name, problem) for name in names}
    return table


def exponent(table, name, family):
    rows = [table[name, family, size] for size in sizes(name, family)]
    return float(np.polyfit(*np.log([(row["N"], row["seconds"]) for row in rows]).T, 1)[0])


class Scaling:
    params = reported([*SOLVERS, BASELINE], list(FAMILIES), SIZES)
    param_names = ("call", "family", "N")

    def setup_cache(self):
        return measure_all()

    @tracked("seconds")
    def track_time(self, table, *case):
        return table[case]["seconds"] if case in table else np.nan

    @tracked("products")
    def track_products(self, table, *case):
        return table[case]["products"] if case in table else np.nan

    @tracked("bytes")
    def track_peak_memory(self, table, *case):
        return table[case]["bytes"] if case in table else np.nan

    @tracked("exponent")
    def track_exponent(self, table, name, family):
        return exponent(table, name, family)

    track_exponent.params, track_exponent.param_names = params[:2], param_names[:2]
