"""What gtrs.torch.solve and gtrs.jax.solve both promise. Their own checkers are in other files."""

import importlib
import subprocess
import sys

import numpy as np
import pytest
import scipy.sparse as sp
from support.smooth_problems import KINDS, smooth_problem, smooth_stack

import gtrs

EYE = np.eye(3)


class Torch:
    def __init__(self):
        self.xp = importlib.import_module("torch")
        self.solve = importlib.import_module("gtrs.torch").solve
        self.array = self.xp.tensor

    def gradient(self, loss, *arrays):
        return self.xp.func.grad(loss, tuple(range(len(arrays))))(*arrays)


class Jax:
    def __init__(self):
        self.jax = importlib.import_module("jax")
        self.jax.config.update("jax_enable_x64", True)
        self.jax.config.update("jax_disable_most_optimizations", True)  # to compile sooner
        self.solve = importlib.import_module("gtrs.jax").solve
        self.xp, self.array = self.jax.numpy, self.jax.numpy.array

    def gradient(self, loss, *arrays):
        return self.jax.jit(self.jax.grad(loss, tuple(range(len(arrays)))))(*arrays)


@pytest.fixture(
    scope="module",
    params=[
        pytest.param(Torch, marks=pytest.mark.needs("torch")),
        pytest.param(Jax, marks=pytest.mark.needs("jax")),
    ],
)
def layer(request):
    return request.param()


def solved(layer, inputs):
    return layer.solve(*inputs[:6], lb=inputs[6], ub=inputs[7])


def gradients(layer, loss, inputs):
    """Of loss(solution), in all eight inputs."""
    found = layer.gradient(lambda *a: loss(solved(layer, a)), *map(layer.array, inputs))
    return [np.asarray(each) for each in found]


def ball(A0, b0):
    return [np.array(v, float) for v in (A0, b0, 0, EYE, np.zeros(3), 0, -np.inf, 1)]


@pytest.mark.parametrize("name", ["torch", "jax"])
def test_gtrs_imports_no_framework_and_a_layer_without_its_own_says_what_to_install(name):
    code = f"""import sys, gtrs
assert not {{"torch", "jax"}} & set(sys.modules)
sys.modules["{name}"] = None
import gtrs.{name}"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.stderr.splitlines()[-1].startswith(f"ImportError: gtrs.{name} needs")
    assert done.stderr.rstrip().endswith(f"pip install {name}")


def test_solve_is_the_only_public_name(layer):
    module = sys.modules[layer.solve.__module__]
    assert [name for name in dir(module) if not name.startswith("_")] == ["solve"]


@pytest.mark.parametrize("is_complex", [False, True])
def test_it_finds_the_planted_minimisers(layer, is_complex):
    stacks = smooth_stack(is_complex=is_complex)
    x, fun, multiplier, success = map(np.asarray, solved(layer, [*map(layer.array, stacks)]))
    assert success.dtype == bool and success.all()
    for i, kind in enumerate(KINDS):
        (A0, b0, c0, *_), planted, gamma = smooth_problem(kind, is_complex=is_complex)
        assert np.allclose(x[i], planted) and np.isclose(multiplier[i], gamma)
        assert np.isclose(fun[i], (planted.conj() @ (A0 @ planted + 2 * b0)).real + c0)


FORMS = {
    "crossed axes": (np.array([EYE, -EYE])[:, None], np.ones((4, 3)), 0.0, EYE, None, -1.0),
    "columns": (None, np.arange(6.0).reshape(2, 3, 1), 0.0, EYE, np.zeros((3, 1)), -1.0),
    "numbers": (np.array(-1.0), np.array(2.0), 0.0, np.array(1.0), None, np.array([-1.0, -4.0])),
    "constants": (sp.eye_array(3), np.ones(3), 0, EYE.tolist(), [0, 0, 0], -1),
    "integers": (np.diag([1, 2]), np.array([3, 4]), 0, np.diag([1, 1]), None, -1),
    "complex beside real": (EYE, np.array([1j, 2, 0]), 0.0, EYE.tolist(), None, -1.0),
    "no problems": (EYE, np.ones((0, 3)), 0.0, EYE, None, -1.0),
}


@pytest.mark.parametrize("form", FORMS)
def test_it_takes_what_solve_batch_takes(layer, form):
    expected = gtrs.solve_batch(*FORMS[form], lb=None)
    inputs = [layer.array(v) if isinstance(v, np.ndarray) else v for v in FORMS[form]]
    found = layer.solve(*inputs, lb=None)
    for name, value in found._asdict().items():
        assert np.array_equal(value, getattr(expected, name))


def test_a_triangle_is_read_as_written(layer):
    A, b = np.array([[1.0, 6.0], [0.0, 2.0]]), np.ones(2)
    x = layer.solve(layer.array(A), b, 0, np.eye(2), None, -1).x
    assert np.allclose(x, gtrs.solve_batch((A + A.T) / 2, b, 0, np.eye(2), None, -1).x)


@pytest.mark.parametrize(
    ("place", "value", "error", "words"),
    [
        (0, np.ones((3, 2)), ValueError, "A0 must hold square matrices"),
        (4, np.ones(2), ValueError, "b1 must hold vectors of length 3"),
        (5, np.ones(5), ValueError, "do not broadcast"),
        (2, np.array(1j), TypeError, "c0 must be real"),
    ],
)
def test_bad_input_is_named(layer, place, value, error, words):
    inputs = smooth_stack()
    inputs[place] = value
    with pytest.raises(error, match=words):
        solved(layer, [*map(layer.array, inputs)])


@pytest.mark.parametrize("name", ["float16", "bfloat16", "float32"])
def test_results_and_gradients_keep_the_dtype(layer, name):
    dtype = getattr(layer.xp, name)
    b = layer.array([3.0, 4.0], dtype=dtype)

    def solve(b):
        return layer.solve(None, b, 0.0, layer.xp.eye(2, dtype=dtype), None, -1.0)

    (gradient,) = layer.gradient(lambda b: solve(b).x[0], b)  # x = -b / |b|
    assert [each.dtype for each in (*solve(b)[:3], gradient)] == [dtype] * 4
    assert np.allclose(gradient.tolist(), [-0.128, 0.096], rtol=2 * layer.xp.finfo(dtype).eps)


def test_the_solve_is_in_double_precision_whatever_the_dtype(layer):
    A = layer.array([[1.0, 1.0], [1.0, 1.0 + 2.0**-22]], dtype=layer.xp.float32)
    x = layer.solve(A, [0.0, 2.0**-22], 0, None, None, -1).x
    assert x.dtype == layer.xp.float32 and np.allclose(x, [1, -1], rtol=1e-7)


def test_a_problem_that_is_not_optimal_spoils_no_gradient_of_first_or_second_order(layer):
    good = smooth_problem("boundary")[0]
    infeasible, unbounded, invalid = ([each.copy() for each in good] for _ in range(3))
    infeasible[3], infeasible[7] = EYE, np.array(-1e3)
    unbounded[3], unbounded[7] = -EYE, np.array(0.0)
    invalid[3][0, 0], invalid[4][1] = np.nan, np.inf
    mixed = [np.stack(column) for column in zip(infeasible, good, unbounded, invalid, strict=True)]
    assert solved(layer, mixed).success.tolist() == [False, True, False, False]

    def both_orders(inputs):
        """In A0, which all share. The loss is NaN, and so are the bad problems' cotangents."""
        rest = [*map(layer.array, inputs[1:])]

        def loss(A0):
            x, fun, multiplier, _ = solved(layer, [A0, *rest])
            return (x**2).sum() + (fun**2).sum() + (multiplier**2).sum()

        def penalty(A0):
            return (layer.gradient(loss, A0)[0] ** 2).sum()

        return [layer.gradient(f, layer.array(good[0]))[0] for f in (loss, penalty)]

    for found, expected in zip(both_orders(mixed), both_orders(good), strict=True):
        assert np.all(np.asarray(expected)) and np.allclose(found, expected, rtol=1e-12)


def test_the_hard_case_has_the_derivatives_of_the_minimiser_that_it_returns(layer):
    inputs = ball(np.diag([-1, 1, 2]), [0, 1, 0])  # x = (+-sqrt(r - b^2 / 4), -b / 2, 0)
    sign = np.sign(float(solved(layer, inputs).x[0]))
    found = gradients(layer, lambda s: s.x[0], inputs)
    assert np.allclose([found[1][1], found[7]], sign * np.array([-0.25, 0.5]) / np.sqrt(0.75))


def test_among_a_continuum_of_minimisers_only_fun_has_a_derivative(layer):
    Q = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3))).Q
    inputs = ball(Q * [-1, -1, 2] @ Q.T, Q[:, 2])
    assert not any(g.any() for g in gradients(layer, lambda s: s.x[0] + s.multiplier, inputs))
    x, found = np.asarray(solved(layer, inputs).x), gradients(layer, lambda s: s.fun, inputs)
    assert np.allclose(found[0], np.outer(x, x)) and np.isclose(found[7], -1)


def test_a_bound_that_is_met_with_a_zero_multiplier_counts_as_slack(layer):
    found = gradients(layer, lambda s: s.x[0], ball(EYE, [-1, 0, 0]))
    assert np.allclose(found[1], [-1, 0, 0]) and found[7] == 0


def test_without_a_finite_multiplier_every_derivative_is_zero(layer):
    inputs = [*ball(EYE, [-1, 0, 0])[:7], np.array(0.0)]  # only the origin is feasible
    assert solved(layer, inputs).success
    assert not any(g.any() for g in gradients(layer, lambda s: s.x[0] + s.fun, inputs))


def test_an_equality_gives_its_gradient_to_the_bound_that_presses(layer):
    inputs, _, gamma = smooth_problem("equality")
    assert np.allclose(gradients(layer, lambda s: s.fun, inputs)[6:], [-gamma, 0])
