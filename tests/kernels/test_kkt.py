"""The inverse of the optimality conditions' Jacobian, against NumPy's."""

import numpy as np
import pytest
from support.smooth_problems import smooth_problem

from gtrs_ext._dense.kkt import kkt_inverses, symmetric_parts


def inverse(A0, A1, b1, x, gamma, is_active=True, largest=1e308):
    arrays = (np.array([v], float) for v in (A0, A1, b1, x, gamma))
    return kkt_inverses(*arrays, [is_active], largest)[0]


def bordered(A, g):
    return np.block([[A, g[:, None]], [g, 0]])


@pytest.mark.parametrize("n", [1, 2, 5, 90])
def test_it_inverts_the_bordered_matrix_on_a_bound_and_A0_inside(n):
    (A0, _, _, A1, b1, *_), x, gamma = smooth_problem("boundary", n)
    A = A0 + gamma * A1
    expected = np.linalg.inv(bordered(A, A1 @ x + b1))
    assert np.allclose(inverse(A0, A1, b1, x, gamma), expected, rtol=0, atol=1e-13)
    expected = np.pad(np.linalg.inv(A), (0, 1))
    assert np.allclose(inverse(A, A1, b1, x, 0, False), expected, rtol=0, atol=1e-13)


def test_the_units_of_the_variables_do_not_matter():
    (A0, _, _, A1, b1, *_), x, gamma = smooth_problem("boundary", 4)
    d = 2.0 ** np.array([-100, 0, 60, 130, 0])
    D = np.outer(d, d)
    scaled = inverse(A0 * D[:4, :4], A1 * D[:4, :4], b1 * d[:4], x / d[:4], gamma)
    assert np.array_equal(scaled * D, inverse(A0, A1, b1, x, gamma))


@pytest.mark.parametrize("curvature", [0, 1e-20])
def test_a_variable_without_curvature_is_held_by_the_constraint(curvature):
    A, g = np.diag([1.0, curvature, 2.0]), np.array([3.0, 1.0, 2.0])
    assert np.allclose(inverse(A, 0 * A, g, 0 * g, 1), np.linalg.inv(bordered(A, g)), atol=1e-14)


@pytest.mark.parametrize(
    ("diagonal", "x", "gamma"),
    [
        ([-1, -1, 2], [1, 0, 1], 1),  # a circle of minimisers
        ([-1, -1, 2], [1, 0, 1], 1 + 1e-14),  # and the error that its multiplier may have
        ([-1, 1, 2], [0, 1, 1], 1),  # the null vector is tangent to the boundary
        ([1, 1, 2], [0, 0, 0], 1),  # q1 has no gradient
        ([1, 1, 2], [0, 1, 1], np.inf),
        ([1, 1, 2], [0, 1, 1], np.nan),
    ],
)
def test_a_singular_system_gets_zeros(diagonal, x, gamma):
    assert not inverse(np.diag(diagonal), np.eye(3), np.zeros(3), x, gamma).any()


def test_an_inverse_that_would_overflow_gets_zeros():
    arguments = 1e-40 * np.eye(2), np.eye(2), np.zeros(2), np.ones(2), 0, False
    assert np.isclose(inverse(*arguments)[0, 0], 1e40)
    assert not inverse(*arguments, largest=1e38).any()


def test_a_long_stack_with_shared_data_is_inverted_throughout():
    rng, count = np.random.default_rng(0), 70_001  # more than one round of all threads
    x, gamma = rng.normal(size=(count, 4)), rng.uniform(1, 2, count)
    eye, zero = np.broadcast_to(np.eye(4), (count, 4, 4)), np.broadcast_to(np.zeros(4), x.shape)
    found = kkt_inverses(eye, eye, zero, x, gamma, gamma > 0, 1e308)
    assert np.allclose(found[:, 4, 4], -(1 + gamma) / (x**2).sum(axis=1))


def test_symmetric_parts_leave_the_input_alone():
    A = np.random.default_rng(0).normal(size=(2, 3, 4, 4))
    before, parts = A.copy(), symmetric_parts(A)
    assert np.array_equal(parts, (A + A.swapaxes(2, 3)) / 2) and np.array_equal(A, before)
    assert symmetric_parts(parts) is parts
