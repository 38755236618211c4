"""A change of units, block by block, must not change a claim.

Each problem has a state w and a control f, tied by Kw = f. Its answer comes from the problem in f
alone, in natural units. GTRS_DIFFERENTIAL_COUNT sets the number of problems.
"""

import os
from collections import Counter

import numpy as np
import pytest
import scipy.sparse as sp

import gtrs
from gtrs._reductions.equalities import on_plane
from gtrs_ext._core.kinds import Cause

COUNT = int(os.environ.get("GTRS_DIFFERENTIAL_COUNT", "300")) // 30
DELICATE = (25, 29, 45, 105)  # faint terms, rows that decay, and an answer that does
norm = gtrs.Quadratic.squared_norm

pytestmark = pytest.mark.usefixtures("one_thread")


def random_function(rng, n, kinds):
    """A function of one block, given the matrix that takes the variables to that block."""
    kind, v = rng.choice(kinds), rng.normal(size=n)
    rows = rng.choice(n, rng.choice([1, 5, n]), replace=False)
    return {
        "linear": lambda S: gtrs.Quadratic(None, S.T @ v),
        "distance": lambda S: norm(S[rows], v[rows]),
        "largest": lambda S: -norm(S[rows]),
        "saddle": lambda S: gtrs.Quadratic(S.T @ sp.diags_array(v) @ S, S.T @ v[::-1]),
        "ball": norm,
        "expanded ball": lambda S: gtrs.Quadratic(S.T @ S),
    }[kind]


def random_control_problem(seed):
    """The arguments in uneven units, and the answer."""
    rng = np.random.default_rng(seed)
    n = int(rng.choice([90, 500]))
    K = sp.diags_array([-1.0, rng.uniform(2.2, 4), -1.0], offsets=[-1, 0, 1], shape=(n, n))
    q0 = random_function(rng, n, ["linear", "distance", "largest", "saddle"])
    q1 = random_function(rng, n, ["ball", "ball", "expanded ball", "expanded ball", "distance"])
    blocks, ub = rng.integers(2, size=2), 10.0 ** rng.uniform(-2, 1)
    of_f = np.linalg.inv(K.toarray()), np.eye(n)
    answer = gtrs.solve(q0(of_f[blocks[0]]), q1(of_f[blocks[1]]), ub=ub, method="dense")

    units = 2.0 ** (rng.integers(-1, 2, 2) + rng.integers(-50, 51, 2) * rng.integers(2, size=2))
    eye = sp.eye_array(2 * n, format="csr")
    of_x = units[0] * eye[:n], units[1] * eye[n:]
    # A function may also be in the units of its own block, which scales it but for its data.
    factors = units[blocks] ** (-2.0 * rng.integers(2, size=2))
    rows = {"A_eq": sp.csr_array(K @ of_x[0] - of_x[1]), "b_eq": np.zeros(n)}
    functions = factors[0] * q0(of_x[blocks[0]]), factors[1] * q1(of_x[blocks[1]])
    return functions, {"ub": factors[1] * ub, **rows}, answer.status, factors[0], answer.fun


@pytest.mark.parametrize(("hand_over_size", "stalls"), [(2000, 0.03), (0, 0.1)])
def test_no_claim_depends_on_the_units_of_state_and_control(hand_over_size, stalls, monkeypatch):
    monkeypatch.setattr(on_plane, "HAND_OVER_SIZE", hand_over_size)
    statuses = Counter()
    for seed in (*range(COUNT), *DELICATE):
        functions, options, status, factor, fun = random_control_problem(seed)
        result = gtrs.solve(*functions, **options)
        statuses[result.status] += 1
        assert result.status in (status, "stalled") or status == "stalled", seed
        if status == "optimal":
            assert result.lower_bound / factor <= fun + 1e-8 * abs(fun) + 1e-14, seed
        if result.success:
            assert result.fun / factor == pytest.approx(fun, rel=1e-7, abs=1e-14), seed
    assert statuses["stalled"] <= stalls * statuses.total(), statuses


@pytest.mark.parametrize("stiffness", [2e11, 1e-13])
def test_a_bar_in_si_units(stiffness):
    """The largest displacement of its middle under a load of length 1."""
    n = 200
    K = stiffness * n**2 * sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(n, n))
    eye = sp.eye_array(2 * n, format="csr")
    rows = {"A_eq": sp.hstack([K, -sp.eye_array(n)]).tocsr(), "b_eq": np.zeros(n)}
    largest = np.linalg.norm(np.linalg.inv(K.toarray())[n // 2])
    middle, load = eye[[n // 2]], gtrs.Quadratic(eye[n:].T @ eye[n:])

    pushed = gtrs.solve(gtrs.Quadratic(None, -middle.toarray()[0] / 2), load, ub=1, **rows)
    assert pushed.success and pushed.fun == pytest.approx(-largest, rel=1e-8, abs=0)
    reached = gtrs.solve(load, norm(middle, [2 * largest]), ub=largest**2, **rows)
    assert reached.success and reached.fun == pytest.approx(1, rel=1e-8)
    squared = gtrs.solve(-norm(middle), load, ub=1, **rows)
    assert squared.success
    assert squared.fun == pytest.approx(-(largest**2), rel=1e-7, abs=0)


@pytest.mark.parametrize("form", [sp.csr_array, np.array])
@pytest.mark.parametrize("n", [600, 900])
def test_a_recursion_that_grows_is_no_contradiction(n, form):
    """x[0] = 1 and x[k + 1] = 1.05 x[k]."""
    E = form(np.eye(n) - 1.05 * np.eye(n, k=-1))
    result = gtrs.solve(norm(y=np.zeros(n)), norm(), ub=np.inf, A_eq=E, b_eq=np.eye(n)[0])
    x = 1.05 ** np.arange(n)
    assert result.lower_bound <= x @ x * (1 + 1e-9)
    if n == 600 or result.success:
        assert result.success and result.x == pytest.approx(x)
    else:  # the rows' condition is 1e19
        assert result.status == "stalled" and "nearly dependent" in result.message


@pytest.mark.parametrize("form", ["squares", "expanded"])
def test_rows_that_decay_hide_no_direction(form):
    """max w[j]^2 subject to |w| <= 1, for w = Sx. The entries of S fall to 1e-50."""
    S = np.linalg.inv(4 * np.eye(90) - np.eye(90, k=1) - np.eye(90, k=-1))
    q1 = norm(S) if form == "squares" else gtrs.Quadratic(S.T @ S)
    result = gtrs.solve(-norm(S[[12]]), q1, ub=1, method="dense")
    assert result.success and result.fun == pytest.approx(-1)


@pytest.mark.parametrize("ub", [100, 1e6, np.inf])
def test_the_least_singular_value_of_columns_in_different_units(ub):
    for seed in range(60):
        rng = np.random.default_rng(seed)
        X = rng.normal(size=(50, 25)) * 10 ** rng.uniform(-3.5, 3.5, 25)
        result = gtrs.solve(norm(X), norm(), lb=1, ub=ub)
        least = np.linalg.svd(X, compute_uv=False)[-1]
        assert result.success and result.fun == pytest.approx(least**2, rel=1e-6), seed


def test_units_that_suit_the_rows_are_refused_if_they_drown_part_of_a_ball(monkeypatch):
    """The row has some tiny entries, and the projection in the ball's own units is made to fail."""
    solve, n = on_plane.OnPlane.solve, 150

    def without_first(self, route, *rest):
        self.reduced[on_plane.Way.PROJECTION] = Cause.UNEVEN_VARIABLES
        return solve(self, route, *rest)

    monkeypatch.setattr(on_plane, "HAND_OVER_SIZE", 0)
    monkeypatch.setattr(on_plane.OnPlane, "solve", without_first)
    row = np.r_[np.ones(n - 5), np.full(5, 1e-12)]
    result = gtrs.solve(norm(y=np.arange(n)), norm(), ub=1, A_eq=row, b_eq=[0], method="subspace")
    assert result.status == "stalled" and "differ too much in scale" in result.message
