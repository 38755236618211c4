"""`solve_cubic`, on problems whose global minimiser is planted."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.sparse.linalg import aslinearoperator

import gtrs

pytestmark = pytest.mark.usefixtures("one_thread")


def check(S, x, shift, M=None, convert=lambda H: H, **options):
    """For a semidefinite S = H + shift M, x is a global minimiser at one weight."""
    metric = sp.eye_array(len(x)) if M is None else M
    H, g, length = S - shift * metric, -(S @ x), np.vdot(x, metric @ x).real ** 0.5
    r = gtrs.solve_cubic(convert(H), g, shift / length, M=M, **options)
    best, noise = np.vdot(g, x).real / 2 - shift * length**2 / 6, 1e-14 * abs(x) @ (abs(H) @ abs(x))
    assert r.success, r.message
    assert r.lower_bound <= best + noise and r.fun <= best + 1e-9 * abs(best) + noise
    reached = np.vdot(r.x, metric @ r.x).real ** 0.5
    value = np.vdot(g + H @ r.x / 2, r.x).real + shift / length * reached**3 / 3
    assert abs(r.fun - value) <= noise + 1e-13 * abs(value)
    assert r.multiplier == pytest.approx(shift * reached / length)
    return r


@pytest.mark.parametrize("kind", ["easy", "hard", "no gradient"])
@pytest.mark.parametrize("shift", [1e-9, 1e-4, 1, 1e5])
@pytest.mark.parametrize("n", [1, 6, 70])
def test_dense_steps_are_global(n, shift, kind):
    rng = np.random.default_rng(n)
    V, d = np.linalg.qr(rng.normal(size=(n, n)))[0], np.geomspace(1e-2, 1, n)
    d[0] *= kind == "easy"
    x = 30 * (V[:, 0] if kind == "no gradient" else rng.normal(size=n))
    for M in (None, np.diag(rng.uniform(0.1, 10, n))):
        r = check((V * d) @ V.T, x, shift, M)
        if kind == "easy" and r.method == "dense":
            assert abs(r.x - x).max() < 1e-13 * (100 + 1e3 * shift) * abs(x).max()


@pytest.mark.parametrize("convert", [lambda H: H, aslinearoperator], ids=["sparse", "operator"])
@pytest.mark.parametrize("margin", [0.1, 0], ids=["easy", "hard"])
def test_large_steps_are_global(margin, convert):
    rng, n = np.random.default_rng(0), 3000
    ends = rng.integers(n, size=(2, 6 * n))
    D = sp.eye_array(n, format="csr")[ends[0]] - sp.eye_array(n, format="csr")[ends[1]]
    check(D.T @ D + margin * sp.eye_array(n), 1 + rng.normal(size=n), 2.0, None, convert)


@pytest.mark.parametrize("lowest", [0, 1e-8], ids=["hard", "nearly hard"])
def test_a_multiplier_far_under_the_matrix_is_found_beside_its_pole(lowest):
    for seed in range(12):
        rng = np.random.default_rng(seed)
        V, d = np.linalg.qr(rng.normal(size=(45, 45)))[0], np.geomspace(1e-4, 1, 45)
        d[0] = lowest
        check((V * d) @ V.T, rng.normal(size=45), 10 ** rng.uniform(-10, -7))


def test_complex_steps_are_global():
    R, x = (np.random.default_rng(0).normal(size=(*shape, 2)) @ [1, 1j] for shape in ((5, 5), (5,)))
    assert_allclose(check(R @ R.conj().T, x, 3.0).x, x)


@pytest.mark.parametrize("scale", [1e-40, 1e40])
def test_units_do_not_matter(scale):
    check(scale * np.diag([0.0, 1, 2]), np.array([1.0, 2, 3]) / scale**0.3, 0.7 * scale)


def test_a_convex_model_without_a_gradient_stays_at_zero():
    r = gtrs.solve_cubic(np.diag([0.0, 2]), [0, 0], 1)
    assert r.success and r.fun == r.lower_bound == r.multiplier == 0 and not r.x.any()


def test_limits_return_the_best_step_so_far():
    H, g, seen = np.diag([-1.0, 1, 50]), [1, 2, 30], []
    best = gtrs.solve_cubic(H, g, 0.5, callback=lambda r: seen.append(r.nit))
    early = gtrs.solve_cubic(H, g, 0.5, maxiter=1)
    assert seen == list(range(1, best.nit + 1)) and early.status == "iteration_limit"
    assert early.lower_bound <= best.fun < early.fun < 0


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"weight": 0}, "weight must be finite and positive"),
        ({"weight": np.nan}, "weight"),
        ({"weight": 1, "M": np.eye(3)}, "M must have shape"),
        ({"weight": 1, "M": [[1, 2], [2, 1]]}, "M must be positive definite"),
        ({"weight": 1, "bounds": (0, 1)}, "unexpected keyword argument 'bounds'"),
    ],
)
def test_misuse_is_named(arguments, words):
    with pytest.raises((ValueError, TypeError), match=words):
        gtrs.solve_cubic(-np.eye(2), [1, -1], **arguments)
