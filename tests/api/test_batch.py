"""`solve_batch`: broadcasting, statuses, input forms, threads and interruption."""

from __future__ import annotations

import _thread
import pickle
import signal
import threading
import time
import tracemalloc
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from support.problems import as_operator

import gtrs

EYE = np.eye(3)
SADDLE = np.array([[2.0, 1, 0], [1, -1, 3], [0, 3, 1]])
SLOPE = np.array([1.0, -2, 3])


def random_stacks(count: int, n: int) -> tuple[Any, ...]:
    rng = np.random.default_rng(0)
    return rng.normal(size=(count, n, n)), rng.normal(size=(count, n)), 0, np.eye(n), None, -1


def test_all_eight_inputs_broadcast() -> None:
    points = np.random.default_rng(0).normal(size=(5, 3))
    radii, offsets = np.array([0.5, 3.0])[:, None], np.arange(4.0)[:, None, None]
    r = gtrs.solve_batch(EYE, -points, offsets, EYE, None, 0, lb=radii**2, ub=radii**2)
    lengths = np.linalg.norm(points, axis=1)
    assert r.success.shape == r.fun.shape == r.message.shape == (4, 2, 5)
    assert r.success.all()
    assert r.direction is None
    assert np.allclose(r.x, radii[..., None] * points / lengths[:, None], rtol=1e-13, atol=0)
    assert np.allclose(r.fun, radii**2 - 2 * radii * lengths + offsets, rtol=1e-13)
    assert np.allclose(r.multiplier, lengths / radii - 1, rtol=1e-12)


def test_each_problem_has_its_own_status() -> None:
    A1 = np.array([EYE, EYE, -EYE, EYE, EYE, EYE])
    A1[3, 0, 1] = np.nan
    r = gtrs.solve_batch(
        -EYE, None, [0, 0, 0, 0, np.inf, 0], A1, None, 0, ub=[4, -1, 0, 1, 1, np.nan]
    )
    assert list(r.status) == ["optimal", "infeasible", "unbounded", *["invalid"] * 3]
    assert r.status[0] is gtrs.Status.OPTIMAL
    assert r.fun[0] == pytest.approx(-4)
    assert np.isfinite(r.x).all(axis=1).tolist() == [True, False, True, False, False, False]
    assert np.isfinite(r.direction).all(axis=1).tolist() == [i == 2 for i in range(6)]
    assert list(pickle.loads(pickle.dumps(r)).status) == list(r.status)
    assert "invalid" in repr(r)


@pytest.mark.parametrize(("count", "n"), [(3000, 4), (3, 90)])
def test_members_get_the_bits_of_solve_on_any_number_of_threads(count: int, n: int) -> None:
    stacks = random_stacks(count, n)
    one, two = (gtrs.solve_batch(*stacks, workers=workers) for workers in (1, 2))
    assert one.success.all()
    assert np.array_equal(one.x, two.x)
    q0, q1 = gtrs.Quadratic(stacks[0][-1], stacks[1][-1]), gtrs.Quadratic(*stacks[3:])
    assert np.array_equal(one.x[-1], gtrs.solve(q0, q1, method="dense").x)


@pytest.mark.parametrize("dtype", [float, np.float32, complex])
def test_a_broadcast_stack_is_not_copied(dtype: Any) -> None:
    count, n = 2000, 20
    A = np.broadcast_to(np.eye(n, dtype=dtype), (count, n, n))
    tracemalloc.start()
    r = gtrs.solve_batch(A, np.ones(n), 0, np.eye(n), None, -1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert r.x.shape == (count, n)
    assert peak < 8 * A.size / 3


MATRIX_FORMS: dict[str, Callable[[np.ndarray], Any]] = {
    "list": np.ndarray.tolist,
    "integers": lambda A: A.astype(np.int16),
    "big-endian": lambda A: A.astype(">f8"),
    "Fortran": np.asfortranarray,
    "lopsided": lambda A: A + np.array([[0, 0.5, 0], [-0.5, 0, 0], [0, 0, 0]]),
    "masked": np.ma.masked_array,
    "frame": pd.DataFrame,
    "sparse": sp.coo_array,
    "operator": as_operator,
}
VECTOR_FORMS: dict[str, Callable[[np.ndarray], Any]] = {
    "series": pd.Series,
    "column": lambda b: b[:, None],
    "reversed": lambda b: b[::-1].copy()[::-1],
    "sparse": lambda b: sp.csc_array(b[:, None]),
}


@pytest.mark.parametrize(
    ("A", "b"),
    [pytest.param(form(SADDLE), SLOPE, id=f"A {name}") for name, form in MATRIX_FORMS.items()]
    + [pytest.param(SADDLE, form(SLOPE), id=f"b {name}") for name, form in VECTOR_FORMS.items()],
)
def test_every_form_of_input_gives_the_same_answer(A: Any, b: Any) -> None:
    clean = gtrs.solve(gtrs.Quadratic(SADDLE, SLOPE), gtrs.Quadratic(EYE), ub=2)
    assert gtrs.solve_batch(A, b, 0, EYE, None, 0, ub=[1, 2]).x[1] == pytest.approx(clean.x)


def test_hermitian_stacks_give_complex_points() -> None:
    M = np.random.default_rng(0).normal(size=(6, 3, 6)).view(complex)
    H = M + M.conj().transpose(0, 2, 1)
    r = gtrs.solve_batch(H, None, 0j, EYE, None, -1, lb=0)
    lowest = np.linalg.eigvalsh(H)[:, 0]
    assert r.fun == pytest.approx(lowest)
    assert np.einsum("kij,kj->ki", H, r.x) == pytest.approx(lowest[:, None] * r.x)


def test_scalars_are_one_problem_in_one_variable_and_a_stack_may_be_empty() -> None:
    r = gtrs.solve_batch(-1, 1, 0, 1, 0, -4)
    assert (r.status, r.fun, r.x.tolist()) == ("optimal", -8, [-2])
    assert gtrs.solve_batch(*random_stacks(0, 3)).x.shape == (0, 3)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"A1": [EYE, np.triu(SADDLE)]}, r"problem \[1\], A1 holds only its upper triangle"),
        ({"A0": np.tril(SADDLE) + 1j * EYE}, "A0 holds only its lower triangle"),
        ({"A0": np.ones((2, 3))}, "A0 must hold square"),
        ({"A0": np.ones((0, 0))}, "at least one row"),
        ({"A0": np.eye(2)}, "differ in size"),
        ({"A0": sp.eye_array(10**6)}, "at most 8192"),
        ({"A0": "eye"}, "strings"),
        ({"b0": np.ones(2)}, "b0 must hold vectors of length 3"),
        ({"b0": np.ones((2, 3)), "c1": np.ones(3)}, r"broadcast: b0 \(2,\), c1 \(3,\)"),
        ({"b0": np.ma.masked_array(SLOPE, [0, 1, 0])}, "masked"),
        ({"c0": [1, 1j]}, "c0 must be real"),
        ({"c0": np.broadcast_to(0.0, (10**7, 10**7))}, "too large"),
        ({"A0": None, "b0": None, "A1": None}, "number of variables"),
        ({"lb": [-1, 1]}, "ub defaults to 0"),
        ({"ub": np.nan}, "ub must be a number"),
        ({"workers": 0}, "workers"),
    ],
)
def test_bad_input_gets_an_error_that_names_it(change: dict[str, Any], words: str) -> None:
    arguments = {"A0": SADDLE, "b0": SLOPE, "c0": 0, "A1": EYE, "b1": None, "c1": -1}
    with pytest.raises((ValueError, TypeError), match=words):
        gtrs.solve_batch(**{**arguments, **change})


def test_the_progress_bar_counts_every_problem(capsys: pytest.CaptureFixture[str]) -> None:
    gtrs.solve_batch(*random_stacks(5000, 3), progress=True)
    assert "5000/5000" in capsys.readouterr().err


@pytest.fixture
def default_sigint() -> Iterator[None]:
    """A process that is started in the background inherits an ignored SIGINT."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.mark.parametrize(("count", "n"), [(100_000, 60), (2000, 300)])
@pytest.mark.usefixtures("default_sigint")
def test_ctrl_c_ends_a_long_batch(count: int, n: int) -> None:
    A0, b0, _, A1, b1, c1 = random_stacks(1, n)
    timer, start = threading.Timer(0.2, _thread.interrupt_main), time.perf_counter()
    with pytest.raises(KeyboardInterrupt):
        timer.start()
        gtrs.solve_batch(A0, b0, np.zeros(count), A1, b1, c1)
    assert time.perf_counter() - start < 1.2
