"""Spread problems over a Dask cluster. Problems and results pickle, so nothing else is needed.

Each task projects a point on the unit sphere, where the answer is known. To use other machines,
give `Client` the address of their scheduler in place of the local cluster.
"""

import numpy as np
from dask.distributed import Client, LocalCluster

import gtrs


def main():
    points = np.random.default_rng(0).normal(size=(16, 1000))
    distances = [gtrs.Quadratic.squared_norm(y=point) for point in points]
    sphere = gtrs.Quadratic.squared_norm()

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
        tasks = [client.submit(project, distance, sphere) for distance in distances]
        results = client.gather(tasks)

    print(f"{sum(r.success for r in results)} of {len(results)} proved optimal")
    for point, r in zip(points, results, strict=True):
        assert r.success
        assert np.allclose(r.x, point / np.linalg.norm(point))


def project(distance, sphere):
    # One thread for each solve, since the cluster keeps every core busy.
    return gtrs.solve(distance, sphere, lb=1, ub=1, workers=1)


if __name__ == "__main__":  # the workers import this file
    main()
