"""gtrs_ext.api, through examples/cython built as a downstream project in a temporary folder."""

import importlib.machinery
import importlib.util
import os
import re
import shutil
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal

import gtrs

N = 300
ZEROS = np.zeros(N)


def run(folder, *arguments):
    paths = filter(None, os.environ.get("PYTHONPATH", "").split(os.pathsep))
    environment = os.environ | {
        "PYTHONPATH": os.pathsep.join(map(os.path.abspath, paths)),
        "CFLAGS": os.environ.get("CFLAGS", "") + " -O0 -g0",  # compiles several times faster
        "OMP_NUM_THREADS": "2",
    }
    done = subprocess.run(
        [sys.executable, *arguments], cwd=folder, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("downstream")
    for name in ("setup.py", "demo.py", "downstream.pyx"):
        shutil.copy(Path(__file__).parents[2] / "examples" / "cython" / name, folder)
    run(folder, "setup.py", "build_ext", "--inplace")
    return folder


@pytest.fixture(scope="module")
def api(folder):
    spec = importlib.machinery.PathFinder.find_spec("downstream", [str(folder)])
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def test_the_demo_passes_its_checks(folder):
    assert run(folder, "demo.py").count(": ok") == 5


def test_status_codes_are_frozen(api):
    shared = list(gtrs.Status)[1:8]  # the Cython API takes no inequalities, so it has no FEASIBLE
    names = ["ok", *shared, "refuted", "no_memory", "product_failed", "exception"]
    assert dict(enumerate(names)) == api.STATUS


def test_dense_problems_each_get_their_own_status(api):
    A0 = np.array([[[2, 3], [-1, 2]], [[1, 1], [0, 1]], [[np.nan, 0], [0, 1]], -np.eye(2)])
    b0 = np.full((4, 2), -3.0)
    statuses, x, _ = api.solve_many(A0, b0, np.eye(2), 1, np.inf)
    assert statuses == ["ok", "invalid", "invalid", "unbounded"]
    assert_allclose(x[0], 1)  # of the symmetric part [[2, 1], [1, 2]]
    for lb, ub, status in ((-2, -1, "infeasible"), (2, 1, "invalid"), (np.nan, 1, "invalid")):
        assert api.solve_many(A0[:1], b0[:1], np.eye(2), lb, ub)[0] == [status]


def test_the_manuals_parallel_loop_is_compiled_and_keeps_each_threads_values(api):
    root = Path(__file__).parents[2]
    blocks = re.findall(r"```cython\n(.*?)```", (root / "docs/cython.md").read_text("utf-8"), re.S)
    (loop,) = [block for block in blocks if "prange" in block]
    assert loop in (root / "examples/cython/downstream.pyx").read_text("utf-8")
    b0 = np.random.default_rng(0).normal(size=(200_000, 2))
    statuses, _, fun = api.solve_many(np.zeros((len(b0), 2, 2)), b0, np.eye(2), 1, 1)
    assert set(statuses) == {"ok"}
    assert_allclose(fun, -2 * np.linalg.norm(b0, axis=1), rtol=1e-12)


def test_a_null_b_stands_for_zeros(api):
    status, _, result = api.solve_dense(np.array([[1.0, 2], [2, 1]]), None, 0, np.eye(2), 0, 4)
    assert (status, result["fun"]) == ("ok", pytest.approx(-4))
    A, ball = api.Tridiagonal(50, 0, 1), api.Tridiagonal(50, 1, 0)
    status, _, result = api.solve(A, None, ball, None, 0, 1)
    assert (status, result["fun"]) == ("ok", pytest.approx(-2 * np.cos(np.pi / 51)))


def test_the_dense_solve_says_when_the_allowance_closes_the_gap(api):
    status, _, result = api.solve_dense(9 * np.eye(1), np.array([-3.0]), 1, np.eye(1), 0, 4)
    assert status == "ok"
    assert result["message"].endswith(b"by the rounding allowance, which is 5.7e-14.")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"A0": np.full((2, 2), np.nan)}, b"A0 is not finite"),
        ({"b0": np.array([0, np.inf])}, b"b0 is not finite"),
        ({"c0": np.nan}, b"c0 is not finite"),
        ({"A1": np.tri(2)}, b"A1 holds only its lower triangle: fill in both"),
    ],
)
def test_the_dense_solve_names_the_one_cause(api, change, message):
    arguments = {"A0": np.eye(2), "b0": None, "c0": 0, "A1": np.eye(2), "lb": 0, "ub": 1}
    status, _, result = api.solve_dense(**arguments | change)
    assert (status, result["message"]) == ("invalid", message)


def raw_csr(data, indices, indptr):
    """Past SciPy's own checks."""
    A = sp.csr_array((len(indptr) - 1,) * 2)
    A.data = np.array(data, float)
    A.indices, A.indptr = np.array(indices, np.int32), np.array(indptr, np.int32)
    return A


def test_rows_are_sorted_and_duplicates_added_in_a_copy(api):
    H = sp.diags_array([1.0, 3.0, 1.0], offsets=[-1, 0, 1], shape=(40, 40), format="csr")
    for A in (H @ H, raw_csr([1, 2, 3, 5, 4], [1, 0, 1, 1, 0], [0, 3, 5])):
        assert not A.has_sorted_indices
        indices, data = A.indices.copy(), A.data.copy()
        status, _, ritz = api.eigenpair(api.Csr(A))
        assert_array_equal(A.indices, indices)
        assert_array_equal(A.data, data)
        assert (status, ritz["value"]) == ("ok", pytest.approx(np.linalg.eigvalsh(A.toarray())[0]))


@pytest.mark.parametrize(
    ("arrays", "cause"),
    [
        (([1, 1], [0, 1], [1, 1, 2]), b"has an indptr that starts at 1, not at 0"),
        (([1, 1], [0, 1], [0, 3, 2]), b"has an indptr that decreases after row 1"),
        (([1, 1], [0, 1], [0, 1, -1]), b"has an indptr that ends at -1"),
        (([1, 1], [0, 2], [0, 1, 2]), b"has the column index 2, but n = 2"),
        (([1, np.nan], [0, 1], [0, 1, 2]), b"has an entry that is not finite"),
        (([1, 1], [1, 1], [0, 1, 2]), b"needs a symmetric pattern, but has (0, 1) without (1, 0)"),
        (([1, 1e301], [0, 1], [0, 1, 2]), b"has a row whose entries add up to over 1e+300"),
    ],
)
def test_broken_csr_arrays_get_the_one_cause(api, arrays, cause):
    status, _, ritz = api.eigenpair(api.Csr(raw_csr(*arrays)))
    assert (status, ritz["message"]) == ("invalid", b"A0 " + cause)


def test_products_and_the_mapping_refuse_bad_arguments(api):
    A = api.Csr(sp.eye_array(N, format="csr"))
    for other in (api.Tridiagonal(N, 1, 0), api.Csr(sp.eye_array(N + 1, format="csr"))):
        assert api.products(A, 1, other, ZEROS)[0] == "invalid"
    for numbers in ((1, 0, 1, 2), (1, 1, 2, 1), (np.nan, 1, 1, 2), (1, 1, 1, np.inf)):
        assert api.gradient_mapping(ZEROS, ZEROS, ZEROS, *numbers)[0] == "invalid"


@pytest.mark.parametrize("slope", [1.0, 1e-9, 0.0])
@pytest.mark.parametrize("seed", range(8))
def test_the_gradient_mapping_minimises_the_larger_of_two_models(api, seed, slope):
    rng = np.random.default_rng(seed)
    y, g0, g1 = rng.standard_normal((3, 21)) * np.array([[1], [1], [slope]])
    q1, L, ends = 10 * rng.standard_normal(), 2.0, (0.25, 1.0)

    def models(x):
        return np.array(
            [g * q1 + 2 * (g0 + g * g1) @ (x - y) + L * (x - y) @ (x - y) for g in ends]
        )

    best = scipy.optimize.minimize(
        lambda z: z[-1],
        np.r_[y, 100.0],
        constraints={"type": "ineq", "fun": lambda z: z[-1] - models(z[:-1])},
        tol=1e-12,
    )
    status, x, gamma = api.gradient_mapping(y, g0, g1, q1, L, *ends)
    assert status == "ok"
    assert ends[0] <= gamma <= ends[1]
    assert models(x).max() <= models(best.x[:-1]).max() + 1e-12
    assert_allclose(x, best.x[:-1], atol=1e-4)


@pytest.mark.parametrize("scale", [1e-200, 1, 1e200])
@pytest.mark.parametrize("n", [1, 2, 5, 200])
def test_lanczos_finds_both_ends_at_any_scale(api, n, scale):
    S = np.random.default_rng(n).normal(size=(n, n))
    S += S.T
    A, values = api.Csr(sp.csr_array(scale * S)), np.linalg.eigvalsh(S)
    for highest, value in ((False, values[0]), (True, values[-1])):
        status, vector, ritz = api.eigenpair(A, highest=highest)
        assert status == "ok"
        assert ritz["value"] / scale == pytest.approx(value, rel=1e-10)
        assert np.linalg.norm(vector) == pytest.approx(1)
        assert np.linalg.norm(S @ vector - value * vector) <= ritz["residual"] / scale + 1e-11
    assert api.certify(A, scale * (values[0] - 1e-6))[0] == "ok"
    status, ritz = api.certify(A, scale * (values[0] + 1e-6))
    assert status == "refuted"
    assert ritz["value"] < scale * (values[0] + 1e-6)


def test_the_certificate_claims_nothing_within_rounding(api):
    A = api.Csr(sp.diags_array(np.arange(1.0, 21), format="csr"))
    assert api.certify(A, 1.0)[0] == "stalled"
    zero = api.Tridiagonal(N, 0, 0)
    assert [api.certify(zero, mu)[0] for mu in (-1, 0, 1e-300)] == ["ok", "ok", "refuted"]


def test_limits_are_statuses(api):
    A, ball = api.Tridiagonal(N, 2, -1), api.Tridiagonal(N, 1, 0)
    status, vector, ritz = api.eigenpair(A, maxiter=10)
    assert status == "iteration_limit"
    assert ritz["value"] == pytest.approx(2 - 2 * vector[1:] @ vector[:-1])
    assert api.certify(A, 0, maxiter=10)[0] == "iteration_limit"
    assert api.eigenpair(A, time_limit=0)[0] == api.certify(A, 0, time_limit=0)[0] == "time_limit"
    status, (x, _), result = api.solve(A, ZEROS + 1, ball, ZEROS, -np.inf, 1e6, maxiter=3)
    assert (status, result["nit"], result["has_x"]) == ("iteration_limit", 3, True)
    assert x @ x <= 1e6 * (1 + 1e-12)


def test_the_large_solve_proves_infeasible_and_unbounded(api):
    A, definite = api.Tridiagonal(N, 0, 1), api.Tridiagonal(N, 3, 1)
    status, _, result = api.solve(A, ZEROS + 1, definite, ZEROS, -np.inf, -1)
    assert (status, result["has_x"]) == ("infeasible", False)
    status, (_, d), result = api.solve(A, ZEROS + 1, definite, ZEROS, 1, np.inf)
    assert (status, result["has_x"], result["has_direction"]) == ("unbounded", True, True)
    assert d[1:] @ d[:-1] < 0


def test_a_start_and_a_preconditioner_save_products(api):
    truth, d = np.random.default_rng(0).normal(size=N), np.geomspace(1, 1e4, N)
    A0, ball = api.Csr(sp.diags_array(d - 2, format="csr")), api.Tridiagonal(N, 1, 0)
    P, counts = api.Csr(sp.diags_array(1 / d, format="csr")), []
    for extra in ({}, {"x0": truth}, {"preconditioner": P}):
        status, (x, _), result = api.solve(A0, -d * truth, ball, ZEROS, 0, truth @ truth, **extra)
        assert status == "ok"
        assert_allclose(x, truth, atol=0.02)
        counts.append(result["nmatvec"])
    assert max(counts[1:]) < counts[0]


def test_threads_solve_side_by_side_with_the_same_bits(api):
    def solve(_):
        A0, A1 = api.Tridiagonal(N, 0, 1), api.Tridiagonal(N, 3, 1)
        return api.solve(A0, np.cos(np.arange(N)), A1, ZEROS, 0, 10)[1][0]

    with ThreadPoolExecutor(3) as pool:
        assert_array_equal(list(pool.map(solve, range(6))), [solve(0)] * 6)


@pytest.mark.parametrize("allowance", [0, 5])
def test_a_failing_product_is_reported(api, allowance):
    def failing():
        return api.Tridiagonal(N, 2, -1, allowance)

    assert api.eigenpair(failing())[0] == api.certify(failing(), 0)[0] == "product_failed"
    assert api.solve(failing(), ZEROS + 1, failing(), ZEROS, 0, 1)[0] == "product_failed"
    assert api.eigenpair(api.Tridiagonal(N, np.nan, 0))[0] == "product_failed"


def test_bad_input_is_named(api):
    good = api.Tridiagonal(N, 1, 0)
    cases = {
        b"symmetric pattern": {"A1": api.Csr(sp.eye_array(N, k=1, format="csr"))},
        b"A1 has n = 301, but A0 has n = 300": {"A1": api.Tridiagonal(N + 1, 1, 0)},
        b"b0 must be finite": {"b0": ZEROS + np.inf},
        b"is above ub": {"lb": 2},
        b"failure_probability": {"failure_probability": 0},
        b"positive definite": {"preconditioner": api.Tridiagonal(N, -1, 0)},
    }
    for words, change in cases.items():
        arguments = {"A0": good, "b0": ZEROS + 1, "A1": good, "b1": ZEROS, "lb": 0, "ub": 1}
        status, _, result = api.solve(**arguments | change)
        assert status == "invalid"
        assert words in result["message"]


@pytest.mark.skipif(sys.platform == "win32", reason="sends itself a signal")
@pytest.mark.parametrize("name", ["eigenpair", "solve"])
@pytest.mark.parametrize("error", [KeyboardInterrupt, ValueError, MemoryError])
def test_what_a_signals_handler_raises_ends_the_run_and_is_raised_afterwards(api, name, error):
    def handler(*_):
        raise error

    n = 200_000
    A, ball = api.Tridiagonal(n, 2, -1), api.Tridiagonal(n, 1, 0)
    arguments = (A,) if name == "eigenpair" else (A, np.ones(n), ball, np.zeros(n), 0, 1e30)
    is_ctrl_c = error is KeyboardInterrupt
    before = signal.signal(signal.SIGINT, signal.default_int_handler if is_ctrl_c else handler)
    timer, began = threading.Timer(0.2, os.kill, (os.getpid(), signal.SIGINT)), time.monotonic()
    try:
        timer.start()
        with pytest.raises(error):
            getattr(api, name)(*arguments, time_limit=20)
    finally:
        timer.cancel()
        signal.signal(signal.SIGINT, before)
    assert time.monotonic() - began < 5
