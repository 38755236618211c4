"""Choose how much to regularise a large regression by cross-validation, on a Dask cluster.

Each fold is a path of sparse least-squares fits in 10,000 variables: much work for the few numbers
that come back. The data travels once to each worker, and a fold stays whole in one task, so that
its Solver can reuse one fit's work for the next. To use other machines, give `Client` the address
of their scheduler in place of the local cluster.
"""

import time

import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse as sp
from dask.distributed import Client, LocalCluster

import gtrs

SAMPLES, FEATURES, ENTRIES_A_ROW, FOLDS = 30_000, 10_000, 20, 4
ROUGHNESS = np.geomspace(1 / 16, 4, 7)  # the bounds to try, as multiples of the truth's own
norm = gtrs.Quadratic.squared_norm


def held_out_errors(fold, X, y, roughness, bounds):
    """Fit all samples but one fold's under each bound, and score the fits on that fold."""
    began, is_held_out = time.process_time(), np.arange(len(y)) % FOLDS == fold
    solver = gtrs.Solver(norm(X[~is_held_out], y[~is_held_out]), roughness)
    score = norm(X[is_held_out], y[is_held_out]) / is_held_out.sum()
    # One thread for each solve, since the cluster keeps every core busy.
    fits = [solver.solve(ub=bound, rtol=1e-6, workers=1) for bound in bounds]
    assert all(fit.success for fit in fits)
    return [score(fit.x) for fit in fits], time.process_time() - began


def main():
    rng = np.random.default_rng(0)
    rows = np.repeat(np.arange(SAMPLES), ENTRIES_A_ROW)
    columns = rng.integers(FEATURES, size=rows.size)
    X = sp.csr_array((rng.normal(size=rows.size), (rows, columns)), shape=(SAMPLES, FEATURES))
    truth = np.convolve(rng.normal(size=FEATURES), np.hanning(12) / 3, "same")  # it is smooth
    y = X @ truth + 4 * rng.normal(size=SAMPLES)
    roughness = norm(sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(FEATURES - 1, FEATURES)))
    bounds = roughness(truth) * ROUGHNESS

    with (
        LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        ) as cluster,
        Client(cluster) as client,
    ):
        data = client.scatter([X, y, roughness], broadcast=True)  # a Quadratic pickles
        tasks = [client.submit(held_out_errors, fold, *data, bounds) for fold in range(FOLDS)]
        errors, seconds = zip(*client.gather(tasks), strict=True)

    mean = np.mean(errors, axis=0)
    best = ROUGHNESS[mean.argmin()]
    print(f"{FOLDS * len(bounds)} fits took the workers {sum(seconds):.1f} s")
    print(f"the best bound is {best:.2f} times the truth's roughness")
    assert 0.1 < best < 3

    ax = plt.figure(figsize=(7, 3), layout="constrained").subplots()
    ax.semilogx(ROUGHNESS, np.transpose(errors), color="0.75")
    ax.semilogx(ROUGHNESS, mean, "o-", label=f"mean of {FOLDS} folds")
    ax.set(xlabel="bound on the roughness, relative to the truth's", ylabel="held-out mean square")
    ax.legend()
    plt.show()


if __name__ == "__main__":  # the workers import this file
    main()
