"""convex_hull: Gamma, membership, and the split into feasible points."""

import math
import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from support.problems import (
    as_operator,
    definite_pencil,
    ring_laplacian,
)

import gtrs
from gtrs import Quadratic

pytestmark = pytest.mark.usefixtures("one_thread")

INF = math.inf
EMPTY = (INF, -INF)
# A0, A1, and the ends of Gamma.
PENCILS = {
    "the paper's first example": ([[1, 2], [2, 1]], [[0, -1], [-1, 0]], (1, 3)),
    "the paper's second example": (np.diag([1, 1, -1]), np.diag([1, -1 / 1.25, 1]), (1, 1.25)),
    "convex q0": (np.diag([1, 2]), np.diag([-1, 1]), (0, 1)),
    "convex q1": (np.diag([-2, 1]), np.diag([1, 0]), (2, INF)),
    "both convex": (np.diag([0, 1]), np.eye(2), (0, INF)),
    "linear q1": (np.eye(2), np.zeros((2, 2)), (0, INF)),
    "both linear": (np.zeros((2, 2)), np.zeros((2, 2)), (0, INF)),
    "shared null space": (np.diag([-1, 3, 0]), np.diag([1, -1, 0]), (1, 3)),
    "one point": (np.diag([2, -2, 1]), np.diag([-1, 1, 0]), (2, 2)),
    "one point, at 0": (np.diag([0, 1]), np.diag([-1, 1]), (0, 0)),
    "one point, tangent": ([[1, -2], [-2, 0]], [[0, 1], [1, 0]], (2, 2)),
    "empty": (np.diag([1, -2]), np.diag([-1, 1]), EMPTY),
    "empty, concave": (-np.eye(2), -np.eye(2), EMPTY),
    "empty, convex q1": (np.diag([1, -1]), np.diag([1, 0]), EMPTY),
    "empty, linear q1": (np.diag([1, -1]), np.zeros((2, 2)), EMPTY),
    "empty, tangent": ([[0, 1], [1, 0]], np.diag([1, 0]), EMPTY),
}


def assert_splits(hull, q0, q1, x, t):
    parts = hull.decompose(x, t)
    assert len(parts) in (1, 2) and all(weight > 0 for weight, _, _ in parts)
    assert sum(weight for weight, _, _ in parts) == pytest.approx(1, rel=1e-14)
    np.testing.assert_allclose(sum(weight * y for weight, y, _ in parts), x, atol=1e-7)
    assert sum(weight * s for weight, _, s in parts) == pytest.approx(t, rel=1e-7, abs=1e-7)
    for _, y, s in parts:
        assert q1(y) <= 1e-12 * (1 + np.vdot(y, y).real) and q0(y) <= s


def assert_is_the_hull(q0, q1, ends, rng, is_convex, points=20):
    hull = gtrs.convex_hull(q0, q1)
    assert (hull.gamma_minus, hull.gamma_plus) == pytest.approx(ends, rel=1e-11, abs=1e-13)
    for x in rng.standard_normal((points, q0.n)) * 2 / math.sqrt(q0.n):
        edges = [q0(x) + gamma * q1(x) for gamma in ends if math.isfinite(gamma)]
        t = max(edges, default=q0(x) - 5)
        if is_convex and q1(x) > 0:
            assert not hull.contains(x, t + 1e6)
            continue
        assert hull.contains(x, t)
        assert hull.contains(x, t - 1e-6) == (ends == EMPTY)
        assert_splits(hull, q0, q1, x, t + 0.5)
        if ends[0] != ends[1]:
            assert_splits(hull, q0, q1, x, t)


@pytest.mark.parametrize("mixed", [False, True])
@pytest.mark.parametrize("name", PENCILS)
def test_small_hulls_are_exact(name, mixed):
    A0, A1, ends = PENCILS[name]
    rng, n = np.random.default_rng(1), len(A0)
    T = np.eye(n) + mixed * (np.eye(n, k=1) - 2 * np.eye(n, k=-1))
    q0, q1 = (Quadratic(T.T @ A @ T, rng.standard_normal(n), -1) for A in (A0, A1))
    assert_is_the_hull(q0, q1, ends, rng, np.linalg.eigvalsh(A1)[0] >= 0)


@pytest.mark.parametrize(
    ("n", "convert"), [(30, np.asarray), (30, as_operator), (250, as_operator)]
)
def test_random_hulls_match_the_generalised_eigenvalues(n, convert):
    A0, A1, *ends = definite_pencil(n, n)
    rng = np.random.default_rng(n)
    q0, q1 = (Quadratic(convert(A), rng.standard_normal(n)) for A in (A0, A1))
    assert_is_the_hull(q0, q1, tuple(ends), rng, False, 6)


def test_large_sparse_hulls_need_no_dense_matrix():
    n = 4000
    L, eye, rng = ring_laplacian(n), sp.eye_array(n), np.random.default_rng(0)
    for A0, A1, ends, is_convex in [
        (L - 2 * eye, eye, (2, INF), True),
        (L + 3 * eye, -eye, (0, 3), False),
        (sp.block_diag([L - eye, L + 3 * eye]), sp.block_diag([eye, -eye]), (1, 3), False),
        (sp.block_diag([L - 3 * eye, L + eye]), sp.block_diag([eye, -eye]), EMPTY, False),
    ]:
        assert_is_the_hull(Quadratic(A0), Quadratic(A1, None, -4), ends, rng, is_convex, 4)
    with pytest.raises(ValueError, match="positive definite"):
        gtrs.convex_hull(Quadratic(L - 4 * eye), Quadratic(4 * eye - L))


@pytest.mark.parametrize("scale", [1e150, 1e-150])
def test_the_ends_follow_the_units(scale):
    q0, q1 = Quadratic(scale * np.array([[1, 2], [2, 1]])), Quadratic([[0, -1], [-1, 0]])
    hull = gtrs.convex_hull(q0, q1)
    assert (hull.gamma_minus / scale, hull.gamma_plus / scale) == pytest.approx((1, 3))
    assert not hull.contains([1, -1], 3.9 * scale)
    assert [s / scale for _, _, s in hull.decompose([1, -1], 4 * scale)] == pytest.approx([4, 4])


def test_a_complex_point_splits_into_complex_points():
    q0, q1 = Quadratic([[0, 1j], [-1j, 0]]), Quadratic(np.eye(2), None, -1)
    assert_splits(gtrs.convex_hull(q0, q1), q0, q1, np.array([0.1j, 0.2]), -0.5)


def test_a_point_of_the_closure_alone_has_no_split():
    hull = gtrs.convex_hull(Quadratic(np.diag([1, 0])), Quadratic([[0, -1], [-1, 0]], None, 2))
    assert hull.contains([0, 0], 0)  # the infimum of x^2 subject to xy >= 1
    with pytest.raises(ValueError, match="closure"):
        hull.decompose([0, 0], 0)


def test_bad_points_are_refused():
    hull = gtrs.convex_hull(Quadratic(-1), Quadratic(1, None, -1))
    assert hull.contains(0, -1)
    for x, t, words in [
        (0, -2, "outside"),
        ([0, 0], 0, "length 1"),
        (math.nan, 0, "x must be finite"),
        (0, math.nan, "t must"),
        (1j, 0, "complex"),
        (1e200, 0, "too large"),
    ]:
        with pytest.raises(ValueError, match=words):
            hull.decompose(x, t)


def test_a_hull_pickles_as_its_two_quadratics():
    hull = gtrs.convex_hull(Quadratic([[1, 2], [2, 1]]), Quadratic([[0, -1], [-1, 0]]))
    data = pickle.dumps(hull)
    assert b"gtrs._" not in data and repr(pickle.loads(data)) == repr(hull)
