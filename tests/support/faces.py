"""The exact minimum of a small problem in a polyhedron and a spherical shell, face by face."""

import itertools

import numpy as np
import scipy.linalg as la

SLACK = 1e-9  # by which a candidate may miss a constraint, for data of size 1


def stationary_points(A, b, squared_radius):
    """All pairs (z, gamma) with (A + gamma I) z = -b on a sphere, for data without a hard case."""
    if squared_radius <= 0 or not np.isfinite(squared_radius):
        return
    eye = np.eye(len(b))
    for gamma in la.eigvals(np.block([[-A, eye], [np.outer(b, b) / squared_radius, -A]])):
        if abs(gamma.imag) < 1e-7:
            z = la.lstsq(A + gamma.real * eye, -b)[0]
            yield z * np.sqrt(squared_radius) / la.norm(z), gamma.real


def minimum(A, b, lb, ub, G, h):
    """(value, gamma) of min x'Ax + 2b'x for lb <= x'x <= ub and Gx <= h; (inf, nan) if empty."""
    n, best = len(b), (np.inf, np.nan)
    for rows in (list(c) for k in range(n + 1) for c in itertools.combinations(range(len(h)), k)):
        Z = la.null_space(G[rows]) if rows else np.eye(n)
        if Z.shape[1] != n - len(rows):
            continue
        origin = la.lstsq(G[rows], h[rows])[0] if rows else np.zeros(n)
        H, g, candidates = Z.T @ A @ Z, Z.T @ (A @ origin + b), [(np.zeros(0), 0.0)]
        if len(rows) < n:
            candidates = [(la.lstsq(H, -g)[0], 0.0)]
            for level in {lb, ub}:
                candidates += stationary_points(H, g, level - origin @ origin)
        for z, gamma in candidates:
            x = origin + Z @ z
            if lb - SLACK <= x @ x <= ub + SLACK and (G @ x <= h + SLACK).all():
                best = min(best, (x @ A @ x + 2 * b @ x, gamma))
    return best
