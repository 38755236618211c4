"""Problems as their fields pose them, in their own units. Each is drawn from a generator `rng`.

No optimum is known for them, so they are judged by `gtrs.verify`. Wherever a row is redundant or a
direction is idle, the data is in integers, so that this holds exactly.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

import gtrs

Rng = np.random.Generator
Quadratic, norm = gtrs.Quadratic, gtrs.Quadratic.squared_norm


class Structured(NamedTuple):
    q0: gtrs.Quadratic
    q1: gtrs.Quadratic
    constraints: dict[str, Any]


def differences(n: int, order: int) -> sp.csr_array:
    D = sp.eye_array(n, format="csr")
    for _ in range(order):
        D = D[1:] - D[:-1]
    return D


def margins(rows: int, columns: int) -> sp.csr_array:
    """The sums of a table's rows and of its columns, of which one is redundant."""
    cells = np.arange(rows * columns)
    places = np.r_[cells // columns, rows + cells % columns], np.r_[cells, cells]
    return sp.csr_array((np.ones(2 * len(cells)), places))


def census_table(rng: Rng, side: int) -> Structured:
    """Head counts from a survey, adjusted to known margins, and kept near last year's."""
    counts = np.rint(rng.lognormal(8, 1.5, side * (side + 1))) + 1
    survey, earlier = (counts * rng.normal(1, spread, len(counts)) for spread in (0.03, 0.02))
    E, change = margins(side, side + 1), norm(y=earlier)
    rows = {"A_eq": E, "b_eq": E @ counts, "ub": change(counts)}
    return Structured(norm(y=survey, weight=1 / counts), change, rows)


def transport_plan(rng: Rng, side: int) -> Structured:
    """The cheapest plan, in tonnes and kilometres, that is near the present one."""
    depots, shops = rng.uniform(0, 400, (2, side, 2))
    distances = np.linalg.norm(depots[:, None] - shops, axis=2).ravel()
    present, E = rng.integers(5, 60, side * side).astype(float), margins(side, side)
    rows = {"A_eq": E, "b_eq": E @ present, "ub": 4.0 * side * side}
    return Structured(Quadratic(None, distances / 2), norm(y=present), rows)


def pinned_smoothing(rng: Rng, n: int) -> Structured:
    """Temperatures in kelvin, whose two ends are known far better than the rest."""
    trend = 285 + 8 * np.sin(np.linspace(0, 7, n))
    weights, bending = np.r_[1e12, np.ones(n - 2), 1e12], norm(differences(n, 2))
    readings = trend + rng.normal(0, 0.3, n) / np.sqrt(weights)
    return Structured(norm(y=readings, weight=weights), bending, {"ub": bending(trend)})


def kernel_fit(rng: Rng, n: int) -> Structured:
    """Ore grades at sites in metres, with an exponential kernel and weights that sum to zero."""
    sites = rng.uniform(0, 2000, (n, 2))
    K = np.exp(-np.linalg.norm(sites[:, None] - sites, axis=2) / 900)
    grades = np.cos(sites[:, 0] / 500) + rng.normal(0, 0.05, n)
    rows = {"A_eq": np.ones((1, n)), "b_eq": [0.0], "ub": 3.0}
    return Structured(norm(K, grades), Quadratic(K), rows)


def polynomial_fit(rng: Rng, n: int) -> Structured:
    """A calibration curve in powers of a voltage, with a bound on the coefficients."""
    volts = rng.uniform(0, 2.5, 8 * n)
    response = np.tanh(3 * volts - 2) + rng.normal(0, 1e-3, len(volts))
    return Structured(norm(np.vander(volts, n), response), norm(), {"ub": 10 ** rng.uniform(1, 3)})


def wide_fit(rng: Rng, n: int) -> Structured:
    """A concentration from a dozen spectra of n channels, with the least coefficients."""
    peaks = np.exp(-(((np.linspace(0, 1, n) - rng.random((5, 1))) / 0.08) ** 2))
    amounts = rng.uniform(0, 50, (12, 5))
    spectra = amounts @ peaks + rng.normal(0, 0.01, (12, n))
    return Structured(norm(), norm(spectra, amounts[:, 0]), {"ub": 0.1})


def stiff_smoothing(rng: Rng, n: int) -> Structured:
    """A track in millimetres, with a tight bound on its jerk."""
    track = 40 * np.sin(np.linspace(0, 30, n))
    jerk = norm(differences(n, 3))
    return Structured(norm(y=track + rng.normal(0, 0.5, n)), jerk, {"ub": jerk(track) / 4})


def local_fits(rng: Rng, n: int) -> Structured:
    """A polynomial with ten coefficients on each of many windows, under one bound on them all."""
    times = rng.random((n // 10, 14))
    M = sp.block_diag([np.vander(t, 10) for t in times], format="csr")
    values = np.exp(times.ravel()) + rng.normal(0, 1e-9, times.size)
    return Structured(norm(M, values), norm(), {"ub": 1e4 * n})


def portfolio(rng: Rng, n: int) -> Structured:
    """The best daily return for a variance, with sectors as factors and weights that sum to one."""
    loadings, own = rng.normal(0, 0.01, (4, n)), rng.uniform(0.01, 0.03, n) ** 2
    variance = norm(loadings) + norm(weight=own)
    rows = {"A_eq": np.ones((1, n)), "b_eq": [1.0], "ub": 1e-4}
    return Structured(Quadratic(None, -rng.normal(3e-4, 2e-4, n) / 2), variance, rows)


def allocation(rng: Rng, n: int) -> Structured:
    """Changes of output in megawatts, with costs of either curvature and a limit on the losses."""
    costs = Quadratic(sp.diags_array(rng.normal(0.02, 0.02, n)), rng.uniform(-20, 20, n))
    return Structured(costs, Quadratic(sp.diags_array(rng.uniform(1e-5, 1e-3, n))), {"ub": 5.0})


def newton_step(rng: Rng, n: int) -> Structured:
    """An indefinite model of parameters in very different units, in a matching ellipsoid."""
    units, H = 10 ** rng.uniform(-4, 4, n), rng.normal(size=(n, n))
    model = Quadratic(units[:, None] * (H + H.T) * units, units * rng.normal(size=n))
    return Structured(model, Quadratic(np.diag(units**2)), {"ub": 1.0})


def membrane(rng: Rng, side: int) -> Structured:
    """A loaded mesh in newtons and metres, compressed past buckling, with bounded displacements."""
    step, n = differences(side + 2, 1)[:, 1:-1], side * side
    stiffness = 2e4 * sp.kronsum(step.T @ step, step.T @ step) - 4e3 * sp.eye_array(n)
    areas = Quadratic(sp.diags_array(rng.uniform(0.5, 1.5, n) / n))
    return Structured(Quadratic(stiffness, rng.normal(0, 30, n)), areas, {"ub": 1e-6})


def braking(rng: Rng, steps: int) -> Structured:
    """A car's positions, speeds and forces in SI units, with a budget for the forces."""
    dt, mass, speed = 8 / steps, 1400.0, rng.uniform(10, 30)
    eye, earlier = sp.eye_array(steps), sp.eye_array(steps, k=-1)
    E = sp.block_array([[eye - earlier, -dt * eye, None], [None, eye - earlier, -dt / mass * eye]])
    part = np.repeat(np.eye(3), steps, axis=1)
    tracking = norm(y=60 * part[0], weight=part[0] + 4 * part[1])
    rows = {"A_eq": sp.csr_array(E), "b_eq": speed * np.eye(1, 2 * steps, steps)[0]}
    return Structured(tracking, norm(weight=part[2]), {"ub": steps * 2000.0**2, **rows})


def beamformer(rng: Rng, n: int) -> Structured:
    """The least output from snapshots in volts, at unit gain and with a bound on the noise gain."""
    steering = np.exp(1j * np.pi * np.outer(np.sin([0.0, 0.1, -0.6]), np.arange(n)))
    signals, noise = (rng.normal(size=(3 * n, k, 2)) @ [1, 1j] for k in (3, n))
    snapshots = 1e-6 * (signals * [1, 100, 300] @ steering + noise)
    rows = {"A_eq": steering[:1], "b_eq": [1.0], "ub": 1.2 / n}
    return Structured(norm(snapshots), norm(), rows)


def deblurring(rng: Rng, n: int) -> Structured:
    """The smoothest profile that explains blurred counts."""
    grid = np.linspace(0, 1, n)
    blur = np.exp(-(((grid[:, None] - grid) / 0.03) ** 2)) / n
    counts = blur @ (1e5 * np.sin(5 * grid) ** 2) + rng.normal(0, 20, n)
    return Structured(norm(differences(n, 1)), norm(blur, counts), {"ub": 500.0 * n})
