"""The gates of the loops read the point themselves, whatever a search says of it."""

import numpy as np
import pytest

from gtrs_ext._core.control import Control
from gtrs_ext._core.kinds import Kind
from gtrs_ext._gate.loops import CubicGate, InequalityGate, Sides
from gtrs_ext._matrix.form import Form
from gtrs_ext._matrix.intake import from_diagonal

INF = np.inf
BALL = Form(from_diagonal(np.ones(2)), None, 0.0)


def is_minimum(gate, x, bound, y=None):
    """The evidence says that x attains the bound."""
    control = Control()
    control.evidence.replace(np.array(x, float), bound, 0.0, None, y and np.array(y, float))
    control.evidence.raise_bound(bound)
    control.report(Kind.MINIMUM)
    return gate.decide(-INF, INF, control)


def on_rows(C, high):
    """For x[0] >= 0 and Cx <= high."""
    low = np.r_[0, np.full(1 + len(high), -INF)]
    return Sides(np.array(C, float), low, np.r_[INF, INF, high])


def test_a_minimum_needs_feasibility_stationarity_contact_and_a_closed_gap():
    distance = Form(BALL.A, np.array([1.0, -3.0]), 10.0)  # from (-1, 3)
    gate = InequalityGate(distance, BALL, sides=on_rows([[0, 1], [0, 1]], [1, 2]))
    assert is_minimum(gate, [0, 1], 5, [-2, 0, 4, 0])
    assert not is_minimum(gate, [-1e-300, 1], 5, [-2, 0, 4, 0])
    assert not is_minimum(gate, [0, 1 + 1e-12], 5, [-2, 0, 4, 0])
    assert not is_minimum(gate, [0, 1], 5, [0, 0, 4, 0])
    assert not is_minimum(gate, [0, 1], 5, [-2, 0, 0, 4])
    assert not is_minimum(gate, [0, 1], 5 - 1e-7, [-2, 0, 4, 0])


def test_multipliers_that_cancel_earn_no_allowance():
    distance = Form(BALL.A, np.array([1.0, -3.0]), 10.0)
    gate = InequalityGate(distance, BALL, sides=on_rows([[0, 1], [0, -1]], [1, -1]))
    assert is_minimum(gate, [0, 1], 5, [-2, 0, 1e12 + 4, 1e12])
    assert not is_minimum(gate, [0, 1], 5 - 1e-7, [-2, 0, 1e12 + 4, 1e12])


@pytest.mark.parametrize(("end", "is_empty"), [(-2, True), (2, False)])
def test_rows_contradict_each_other_only_on_one_side(end, is_empty):
    gate, control = (
        InequalityGate(BALL, BALL, sides=on_rows([[0, 1], [0, -1]], [1, end])),
        Control(),
    )
    control.evidence.show_empty(np.zeros(2), 0.0, 1.0, np.array([0.0, 0, 1, 1]))
    control.report(Kind.EMPTY)
    assert gate.decide(-INF, INF, control) == is_empty


def test_a_cubic_step_is_valued_by_the_gate():
    """-6 x[0] + 2 |x|^3 is least at (1, 0)."""
    gate = CubicGate(Form(from_diagonal(np.zeros(2)), np.array([-3.0, 0]), 0.0), BALL, weight=3.0)
    assert is_minimum(gate, [1, 0], -4)
    assert not is_minimum(gate, [1.001, 0], -4)
    assert not is_minimum(gate, [1, 0], -4 - 1e-7)
