"""gtrs inside someone else's program: signals, exceptions, threads, forks and memory."""

import gc
import os
import signal
import subprocess
import sys
import threading
import time
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.linalg import LinearOperator
from support.compiled import needs_compiler
from support.problems import as_operator, planted, ring_laplacian
from threadpoolctl import threadpool_limits

import gtrs
from gtrs_ext._core.threads import threads
from gtrs_ext._linalg.dense_products import times

METHODS = ["dense", "subspace", "minimax"]
SANITIZED = "asan" in os.environ.get("LD_PRELOAD", "")
PATIENCE = 10 if SANITIZED else 1  # seconds of our own work, which a busy machine does not stretch


def moderate(n):
    signs = sp.diags_array(np.resize([2.0, -1.0], n))
    return planted(ring_laplacian(n) + sp.eye_array(n) / 100, signs, 2.0)


@pytest.fixture(scope="module", params=METHODS)
def long_solve(request):
    """A solve with ten million nonzeros that is far from done after a twentieth of a second."""
    rng = np.random.default_rng(0)
    if request.param == "dense":
        n = 10**7
        A0, A1 = (sp.diags_array(d, format="csr") for d in (rng.random(n) - 0.5, np.ones(n)))
    else:
        n, offsets = 1_430_000, [-12000, -110, -1, 0, 1, 110, 12000]
        A0 = sp.diags_array([-1.0, -1, -1, 4, -1, -1, -1], offsets=offsets, shape=(n, n)).tocsr()
        A1 = sp.diags_array(np.resize([1.0, 2.0, 1.0, -0.1], n), format="csr")
    q0, q1 = gtrs.Quadratic(A0, rng.standard_normal(n)), gtrs.Quadratic(A1, None, -1e3 * n)
    return lambda **options: gtrs.solve(q0, q1, method=request.param, **options)


def test_the_time_limit_is_answered_within_a_second(long_solve):
    start = time.thread_time()
    result = long_solve(time_limit=0.05)
    assert result.status == "time_limit"
    assert time.thread_time() - start < 0.05 + PATIENCE


def test_ctrl_c_is_answered_within_a_second(long_solve):
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    timer = threading.Timer(0.05, signal.raise_signal, [signal.SIGINT])
    start = time.thread_time()
    try:
        with pytest.raises(KeyboardInterrupt):
            timer.start()
            long_solve()
    finally:
        timer.join()
        signal.signal(signal.SIGINT, previous)
    assert time.thread_time() - start < 0.05 + PATIENCE


class Trouble(Exception):
    pass


def failing_after(A, calls, failure):
    count = iter(range(10**9))
    return LinearOperator(
        A.shape, lambda v: A @ v if next(count) < calls else failure(v), dtype=float
    )


def throw(_):
    raise Trouble


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("calls", [3, 20, 60])
@pytest.mark.parametrize(
    ("failure", "error", "words"),
    [
        (throw, Trouble, None),
        (lambda v: v * np.nan, ValueError, "A returned .* not finite"),
        (lambda v: v[1:], ValueError, "A returned .* shape"),
    ],
)
def test_an_operators_failure_reaches_the_caller(method, calls, failure, error, words):
    (A0, b0, c0), terms1, *_ = moderate(300)
    q0 = gtrs.Quadratic(failing_after(A0, calls, failure), b0, c0)
    with pytest.raises(error, match=words):
        gtrs.solve(q0, gtrs.Quadratic(as_operator(terms1[0]), *terms1[1:]), method=method)


@pytest.mark.parametrize("method", METHODS)
def test_a_callbacks_exception_reaches_the_caller(method):
    with pytest.raises(Trouble):
        gtrs.solve(*moderate(100).quadratics(), method=method, callback=throw)


@pytest.mark.parametrize("calls", [0, 5, 25])
def test_a_preconditioners_exception_reaches_the_caller(calls):
    P = failing_after(sp.eye_array(300), calls, throw)
    with pytest.raises(Trouble):
        gtrs.solve(*moderate(300).quadratics(), preconditioner=P)


def test_an_operator_may_keep_and_change_its_argument():
    problem, kept = moderate(300), []

    def greedy(A):
        def matvec(v):
            product = A @ v
            kept.append(v)
            v[:] = np.nan
            return product

        return LinearOperator(A.shape, matvec, dtype=float)

    assert gtrs.solve(*problem.quadratics(greedy)).fun == pytest.approx(problem.optimum, rel=2e-9)
    assert np.isnan(kept).all()


@pytest.mark.parametrize("method", METHODS)
def test_an_operator_may_itself_solve(method):
    problem, inner = moderate(80), moderate(70)

    def solving(A):
        def matvec(v):
            result = gtrs.solve(*inner_quadratics, method="subspace", maxiter=2)
            assert result.status == "iteration_limit"
            return A @ v

        return LinearOperator(A.shape, matvec, dtype=float)

    inner_quadratics = inner.quadratics()
    result = gtrs.solve(*problem.quadratics(solving), method=method)
    assert result.fun == pytest.approx(problem.optimum, rel=2e-9)


@pytest.mark.parametrize("kind", ["sparse", "squares"])
def test_threads_can_share_a_quadratic(kind):
    def build():
        q0, q1 = moderate(20000).quadratics()
        M = sp.vstack([q0.A, sp.eye_array(20000)])
        return (gtrs.Quadratic.squared_norm(M, np.ones(40000)) if kind == "squares" else q0), q1

    alone, shared, bounds = build(), build(), np.linspace(-1, 0, 6)
    with ThreadPoolExecutor(3) as pool:
        results = list(pool.map(lambda ub: gtrs.solve(*shared, ub=ub), bounds))
    for ub, result in zip(bounds, results, strict=True):
        assert result.success
        assert_array_equal(result.x, gtrs.solve(*alone, ub=ub).x)


FORKING = """
import os, signal, sys
import numpy as np, scipy.sparse as sp, gtrs
H = sp.diags_array([-1.0, 1, -1], offsets=[-1, 0, 1], shape=(200_000, 200_000), format="csr")
before = gtrs.solve_trs(H, np.ones(200_000), 1.0, workers=2).fun
child = os.fork()
signal.alarm(50)
same = gtrs.solve_trs(H, np.ones(200_000), 1.0, workers=2).fun == before
sys.exit(0 if same and (child == 0 or os.waitpid(child, 0)[1] == 0) else 1)
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_fork_after_a_threaded_solve_does_not_hang():
    assert subprocess.run([sys.executable, "-c", FORKING], timeout=60, check=False).returncode == 0


needs_helpers = pytest.mark.skipif(
    sys.platform != "linux" or threads(2) < 2, reason="needs two cores, and lists Linux's threads"
)


def thread_ids():
    return {int(name) for name in os.listdir("/proc/self/task")}


def threaded_product():
    assert_array_equal(times(np.ones((500, 300)), np.ones(300), threads=2), 300)


def in_new_thread(function):
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(function).result()


def soon(condition):
    deadline = time.monotonic() + 30
    while not condition() and time.monotonic() < deadline:
        time.sleep(0.01)
    return condition()


@needs_helpers
def test_helpers_sleep_when_idle_and_end_with_their_caller():
    def is_asleep(helper):
        return Path(f"/proc/self/task/{helper}/stat").read_text().rpartition(")")[2][1] == "S"

    def caller():
        before = thread_ids()
        threaded_product()
        (helper,) = thread_ids() - before
        assert soon(lambda: is_asleep(helper))
        return helper

    helper = in_new_thread(caller)
    assert soon(lambda: helper not in thread_ids())


@needs_helpers
def test_helpers_leave_when_their_caller_is_tied_to_one_core():
    def caller():
        before, core = thread_ids(), {min(os.sched_getaffinity(0))}
        threaded_product()
        os.sched_setaffinity(0, core)
        assert threads(2) == 1
        assert soon(lambda: thread_ids() <= before)

    in_new_thread(caller)


def test_the_bits_do_not_depend_on_which_threads_get_a_core():
    rng = np.random.default_rng(0)
    M, u = rng.standard_normal((4000, 20)), rng.standard_normal(4000)

    def products(_):
        return {times(M, u, transposed=True, threads=7).tobytes() for _ in range(300)}

    with ThreadPoolExecutor(4) as pool:
        (bits,) = set.union(*pool.map(products, range(8)))
    assert_allclose(np.frombuffer(bits), u @ M)


OTHER_LIBRARY = """
static int mark;
#pragma omp threadprivate(mark)
int count_marks(void) {
    int marks = 0;
    #pragma omp parallel num_threads(2) reduction(+ : marks)
    { marks += mark; mark = 1; }
    return marks;
}
"""
BESIDE_OPENMP = """
import ctypes, os, signal, sys
import numpy as np, scipy.sparse as sp
def solve():
    import gtrs
    H = sp.diags_array([-1.0, -1, 4, -1, -1], offsets=[-150, -1, 0, 1, 150], shape=(20000, 20000))
    assert gtrs.solve_trs(H, np.ones(20000), 1e6, workers=2).success
def solve_in_child():
    if os.fork() == 0:
        signal.alarm(50)
        solve()
        os._exit(0)
    assert os.wait()[1] == 0
other = ctypes.CDLL(sys.argv[1])
assert other.count_marks() == 0
solve_in_child()
solve()
solve_in_child()
assert other.count_marks() == 2
"""


@needs_helpers
@needs_compiler("gcc")
def test_another_librarys_openmp_threads_survive_solves_and_forks(tmp_path):
    source, library = tmp_path / "other.c", tmp_path / "other.so"
    source.write_text(OTHER_LIBRARY)
    subprocess.run(["gcc", "-shared", "-fPIC", "-fopenmp", source, "-o", library], check=True)
    subprocess.run([sys.executable, "-c", BESIDE_OPENMP, library], timeout=120, check=True)


def test_threadpoolctl_limits_the_threads():
    with threadpool_limits(1, user_api="openmp"):
        assert threads(0) == 1
    assert threads(10**4) <= os.cpu_count()


def resident_bytes():
    with open("/proc/self/statm") as file:
        return int(file.read().split()[1]) * os.sysconf("SC_PAGE_SIZE")


@pytest.mark.skipif(SANITIZED or sys.platform != "linux", reason="reads the resident set")
def test_fifty_thousand_solves_leak_nothing():
    terms0, terms1, *_ = moderate(6)
    forms = [sp.csr_array, as_operator, *[lambda A: A] * 8]
    dense = [(A.toarray(), b, c) for A, b, c in (terms0, terms1)]

    def solve(count):
        for i in range(count):
            q0, q1 = (gtrs.Quadratic(forms[i % 10](A), b, c) for A, b, c in dense)
            method = "minimax" if i % 199 == 0 else "subspace" if i % 3 else "dense"
            gtrs.solve(q0, q1, method=method, maxiter=2 if i % 7 == 0 else None)
        gc.collect()
        return resident_bytes(), sys.getallocatedblocks()

    before, after = solve(3000), solve(50_000)
    assert after[0] - before[0] < 1_000_000  # 20 bytes a solve
    assert after[1] - before[1] < 1000


def test_memory_does_not_grow_with_the_iterations():
    n = 20000
    line = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n), format="csr")
    q0, q1 = planted(line, sp.diags_array(np.resize([2.0, -1.0], n)), 2.0).quadratics(as_operator)
    peaks = []
    for maxiter in (50, 800):
        tracemalloc.start()
        assert gtrs.solve(q0, q1, maxiter=maxiter).nit == maxiter
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.05 * peaks[0] < 320 * n
