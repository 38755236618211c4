"""gtrs.jax.solve under JAX's own gradient checker and transforms."""

import doctest
import functools
import importlib
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from support.smooth_problems import smooth_stack, with_separable_bounds

pytestmark = pytest.mark.needs("jax")


@pytest.fixture(scope="module")
def jax():
    importlib.import_module("jax.test_util")
    module = importlib.import_module("jax")
    module.config.update("jax_enable_x64", True)
    module.config.update("jax_disable_most_optimizations", True)  # compiling takes the time here
    return module


@pytest.fixture(scope="module")
def solve(jax):
    return importlib.import_module("gtrs.jax").solve


def check(jax, solve, stacks, order, modes=("rev",)):
    separable = functools.partial(with_separable_bounds(solve, stacks), jax.numpy.where)
    jax.test_util.check_grads(
        jax.jit(separable), stacks, order, modes, atol=1e-6, rtol=1e-6, eps=1e-6
    )


def test_two_orders_in_both_modes_match_differences_on_every_kind(jax, solve):
    check(jax, solve, tuple(smooth_stack()), order=2, modes=("fwd", "rev"))


def test_complex_problems_match_differences(jax, solve):
    check(jax, solve, tuple(smooth_stack(n=2, is_complex=True)), order=1)


def test_shared_and_diagonal_inputs_match_differences(jax, solve):
    b0, ub = np.random.default_rng(0).normal(size=(2, 1, 3)), np.array([0.5, 1.0, 2.0])
    stacks = [np.diag([-1.0, 1, 2]), b0, 0.0, np.eye(3), np.zeros(3), 0.0, -np.inf, ub]
    check(jax, solve, tuple(np.array(stack) for stack in stacks), order=1)


def test_the_transforms_agree_with_a_closed_form(jax, solve):
    def found(b, ub):
        return solve(None, b, 0, np.eye(2), None, 0, ub=ub).x

    def exact(b, ub):
        return -b * ub**0.5 / jax.numpy.linalg.norm(b)

    b, ub = np.array([[3.0, 4.0], [1.0, -2.0], [0.5, 0.0]]), np.array([1.0, 4.0])
    for transform in [
        lambda f: jax.vmap(jax.vmap(f, (1, None)), (None, 0))(b.T, ub),
        lambda f: jax.jacfwd(f)(b[0], 2.0),
        lambda f: jax.jit(jax.vmap(jax.hessian(f), (0, None)))(b, 2.0),
        lambda f: jax.jit(jax.grad(jax.grad(jax.grad(lambda ub: f(b[0], ub)[0]))))(2.0),
    ]:
        assert np.allclose(transform(found), transform(exact))


@pytest.mark.parametrize("has_doubles", [False, True])
def test_constants_keep_double_precision_beside_single(jax, solve, has_doubles):
    """Rounding the constant term of this unit disc to float32 would leave it empty."""
    centre = np.array([10000.123456789, 0])
    disc = np.eye(2).tolist(), (-centre).tolist(), float(centre @ centre - 1)

    def nearest(b):
        return solve(disc[0], b, 0, *disc).x

    jax.config.update("jax_enable_x64", has_doubles)
    try:
        points = jax.vmap(nearest)(np.zeros((3, 2), np.float32))
        slope = jax.grad(lambda b: nearest(b)[1])(np.zeros(2, np.float32))
    finally:
        jax.config.update("jax_enable_x64", True)
    assert points.dtype == np.float32
    assert np.allclose(points, [centre[0] - 1, 0], rtol=1e-7)
    assert np.allclose(slope, [0, -1 / centre[0]], rtol=1e-4)


def test_a_sharded_batch_has_the_derivatives_of_a_whole_one(jax):
    """In a process of its own, since the number of devices is fixed when JAX starts."""
    if not hasattr(jax, "set_mesh"):
        pytest.xfail("the program uses the sharding interface of later versions of JAX")
    flags = {"XLA_FLAGS": "--xla_force_host_platform_device_count=2"}
    command = [sys.executable, Path(__file__).with_name("sharded_program.py")]
    done = subprocess.run(command, env=os.environ | flags, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_crossed_bounds_raise_with_the_reason(jax, solve):
    with pytest.raises(ValueError, match="lb"):
        solve(np.eye(2), None, 0, np.eye(2), None, 0, lb=2.0, ub=1.0)


def test_the_docstring_runs(solve):
    (example,) = doctest.DocTestFinder().find(solve, module=False, globs={})
    assert doctest.DocTestRunner().run(example).failed == 0
