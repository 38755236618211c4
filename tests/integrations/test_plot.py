"""gtrs.plot draws what the result and the problem hold."""

import subprocess
import sys

import numpy as np
import pytest
import scipy.sparse as sp
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal

import gtrs
from gtrs import Quadratic

SADDLE = Quadratic([[1, 0.5], [0.5, -1]], [0.3, 0.2])
BALL = Quadratic.squared_norm()


@pytest.fixture
def ax():
    return Figure().subplots()


def lines_of(ax):
    ax.figure.draw_without_rendering()
    return {line.get_label(): line.get_xydata() for line in ax.lines}


@pytest.mark.parametrize("method", ["subspace", "minimax"])
def test_convergence_follows_the_history(ax, method):
    rng = np.random.default_rng(0)
    S = sp.random_array((300, 300), density=0.01, random_state=rng)
    r = gtrs.solve_trs(S + S.T, rng.normal(size=300), 10.0, method=method)
    assert gtrs.plot.convergence(r, ax) is ax
    lines = lines_of(ax)
    assert_array_equal(lines["proved gap"][-1], [r.nmatvec, r.fun - r.lower_bound])
    assert set(lines["residual"][:, 1]) <= set(r.history["residual"])
    assert ax.get_yscale() == "log"


def test_convergence_says_when_there_is_nothing_to_draw(ax):
    gtrs.plot.convergence(gtrs.solve(SADDLE, BALL, ub=-1), ax)
    assert not lines_of(ax)
    assert ax.texts[0].get_text() == "no iterates to show"


def test_problem_draws_the_shell_and_the_answer(ax):
    r = gtrs.solve(SADDLE, BALL, lb=1, ub=4)
    gtrs.plot.problem(SADDLE, BALL, r, lb=1, ub=4, ax=ax)
    assert_array_equal(lines_of(ax)["$x$"], [r.x])
    (edges,) = [c for c in ax.collections if not c.filled and list(c.levels) == [1, 4]]
    for path, radius in zip(edges.get_paths(), (1, 2), strict=True):
        assert_allclose(np.linalg.norm(path.vertices, axis=1), radius, rtol=1e-3)
        assert_allclose(np.ptp(path.vertices, axis=0), 2 * radius, rtol=1e-3)


@pytest.mark.parametrize(
    ("q1", "ub", "status", "label"),
    [
        (BALL, -1, "infeasible", "contours of $q_0$"),
        (Quadratic(None, [1, 1]), 1, "unbounded", "direction"),
        (Quadratic(np.eye(2), [-1e6, 0], 1e12), 1, "optimal", "$q_1$ at a bound"),
        (BALL, 0, "optimal", "$x$"),
    ],
)
def test_problem_draws_every_outcome(ax, q1, ub, status, label):
    r = gtrs.solve(SADDLE, q1, ub=ub)
    gtrs.plot.problem(SADDLE, q1, r, ub=ub, ax=ax)
    assert ax.get_title() == status
    assert label in lines_of(ax)
    assert r.x is None or ax.viewLim.contains(*r.x)


def test_misuse_is_named(ax):
    q = Quadratic(np.eye(3))
    with pytest.raises(ValueError, match="2 real variables"):
        gtrs.plot.problem(q, BALL, gtrs.solve(q, BALL), ax=ax)
    with pytest.raises(ValueError, match="another problem"):
        gtrs.plot.problem(SADDLE, BALL, gtrs.solve(q, BALL), ax=ax)
    with pytest.raises(TypeError, match="Result"):
        gtrs.plot.convergence(q, ax)
    with pytest.raises(ValueError, match="batch"):
        stack = np.ones((2, 1, 1))
        gtrs.plot.convergence(gtrs.solve_batch(stack, [0], 0, stack, [0], -1), ax)


def test_matplotlib_is_needed_only_to_draw():
    code = (
        "import sys; sys.modules['matplotlib'] = None; import gtrs;"
        "gtrs.plot.convergence(gtrs.solve_trs([[1]], [1], 1))"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "ImportError: gtrs.plot needs Matplotlib: pip install matplotlib" in done.stderr


def test_problem_cuts_the_feasible_set_by_the_inequalities(ax):
    sides = {"ub": 4, "bounds": (0, None), "A_ub": [[1, 1]], "b_ub": [2.5]}
    gtrs.plot.problem(SADDLE, BALL, gtrs.solve(SADDLE, BALL, **sides), **sides, ax=ax)
    assert "linear inequalities" in lines_of(ax)
    (region,) = (each.get_paths()[0] for each in ax.collections if each.filled)
    points = [(1, 1), (1.9, 0.1), (-0.1, 1), (1.35, 1.35), (2.1, 0.1)]
    assert list(region.contains_points(points)) == [True, True, False, False, False]
