"""Time, products and memory against the number N of nonzeros, and the exponent of time in N."""

from unittest import mock

import numpy as np

import gtrs
from gtrs._model.options import new_control

from .measuring import QUICK, peak_bytes, seconds, tracked
from .problems import with_nonzeros

SIZES = [10**4, 10**5] if QUICK else [10**4, 10**5, 10**6, 10**7]
GROWING = ["n", "density"]
SOLVERS = ["solve", "approx_convex", "approx_gtrs"]
BASELINE = "SciPy product"
EPS = 1e-7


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
        return problem.solve().nmatvec if name == "solve" else approximate(name, problem)

    products = []
    memory = peak_bytes(lambda: products.append(call()))
    time = min(seconds(call) for _ in range(1 if QUICK else 3))
    return {"N": A0.nnz + A1.nnz, "seconds": time, "products": products[0], "bytes": memory}


def measure_all():
    table = {}
    for growing in GROWING:
        for size in SIZES:
            problem = with_nonzeros(size, growing)
            for name in [*SOLVERS, BASELINE]:
                table[name, growing, size] = measure(name, problem)
    return table


def exponent(table, name, growing):
    rows = [table[name, growing, size] for size in SIZES]
    return float(np.polyfit(*np.log([(row["N"], row["seconds"]) for row in rows]).T, 1)[0])


class Scaling:
    params = ([*SOLVERS, BASELINE], GROWING, SIZES)
    param_names = ("call", "growing", "N")

    def setup_cache(self):
        return measure_all()

    @tracked("seconds")
    def track_time(self, table, name, growing, size):
        return table[name, growing, size]["seconds"]

    @tracked("products")
    def track_products(self, table, name, growing, size):
        return table[name, growing, size]["products"]

    @tracked("bytes")
    def track_peak_memory(self, table, name, growing, size):
        return table[name, growing, size]["bytes"]

    @tracked("exponent")
    def track_exponent(self, table, name, growing):
        return exponent(table, name, growing)

    track_exponent.params, track_exponent.param_names = params[:2], param_names[:2]
