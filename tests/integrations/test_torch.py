"""gtrs.torch.solve under PyTorch's own gradient checkers and transforms."""

import doctest
import importlib

import numpy as np
import pytest
from support.smooth_problems import smooth_problem, smooth_stack, with_separable_bounds

pytestmark = [pytest.mark.needs("torch"), pytest.mark.usefixtures("one_thread")]


@pytest.fixture(scope="module")
def torch():
    return importlib.import_module("torch")


@pytest.fixture(scope="module")
def solve():
    return importlib.import_module("gtrs.torch").solve


def check(torch, solve, stacks, forward=False, **options):
    """First and second derivatives. The fast mode compares along random directions."""
    separable = with_separable_bounds(solve, stacks)

    def function(*inputs):
        return separable(lambda mask, a, b: torch.where(torch.tensor(mask), a, b), *inputs)

    torch.manual_seed(0)
    inputs = [torch.tensor(stack, requires_grad=True) for stack in stacks]
    options |= {"atol": 1e-6, "rtol": 1e-6, "check_undefined_grad": forward}
    assert torch.autograd.gradcheck(function, inputs, check_forward_ad=forward, **options)
    assert torch.autograd.gradgradcheck(function, inputs, check_fwd_over_rev=forward, **options)


@pytest.mark.parametrize("kind", ["interior", "boundary", "equality", "interval, lower"])
def test_every_derivative_of_two_orders_matches_differences(torch, solve, kind):
    check(torch, solve, smooth_problem(kind, n=2)[0])


def test_a_stack_of_all_kinds_matches_differences_in_both_modes(torch, solve):
    check(torch, solve, smooth_stack(n=4), forward=True, fast_mode=True)


def test_complex_problems_match_differences(torch, solve):
    check(torch, solve, smooth_stack(n=2, is_complex=True), fast_mode=True)


def test_shared_and_diagonal_inputs_match_differences(torch, solve):
    b0, ub = np.random.default_rng(0).normal(size=(2, 1, 3)), np.array([0.5, 1.0, 2.0])
    stacks = [np.diag([-1.0, 1, 2]), b0, 0.0, np.eye(3), np.zeros(3), 0.0, -np.inf, ub]
    check(torch, solve, [np.array(stack) for stack in stacks], fast_mode=True)


def test_the_transforms_agree_with_a_closed_form(torch, solve):
    def found(b):
        return solve(None, b, 0, np.eye(2), None, -1).x

    def exact(b):
        return -b / b.norm()

    b = torch.tensor([[3.0, 4.0], [1.0, -2.0], [0.5, 0.0]], dtype=torch.float64)
    rev, fwd, vmap = torch.func.jacrev, torch.func.jacfwd, torch.func.vmap
    for transform in [
        lambda f: vmap(f, in_dims=1)(b.T),
        lambda f: vmap(fwd(f))(b),
        lambda f: vmap(fwd(rev(f)))(b),
        lambda f: rev(fwd(f))(b[0]),
        lambda f: fwd(fwd(f))(b[0]),
        lambda f: rev(rev(rev(f)))(b[0]),
    ]:
        assert torch.allclose(transform(found), transform(exact))


def on_circle(solve):
    """The layer, and its closed form."""
    return lambda b: solve(None, b, 0, np.eye(2), None, -1).x, lambda b: -b / b.norm()


@pytest.mark.parametrize(
    ("order", "options"),
    [
        ("jacobian", {}),
        ("jacobian", {"strategy": "forward-mode"}),
        ("hessian", {}),
        ("hessian", {"outer_jacobian_strategy": "forward-mode"}),
    ],
)
def test_vectorised_derivatives_agree_with_a_closed_form(torch, solve, order, options):
    derivative, b = getattr(torch.autograd.functional, order), torch.tensor([3.0, 4.0])
    found, exact = on_circle(solve)
    vectorised = derivative(lambda b: found(b)[0], b, vectorize=True, **options)
    assert torch.allclose(vectorised, derivative(lambda b: exact(b)[0], b))


@pytest.mark.parametrize(("dtype", "size"), [("bfloat16", 1.1), ("float16", 1e-6)])
@pytest.mark.parametrize("modes", ["rev", "fwd", "rev rev", "rev fwd", "rev rev rev"])
def test_autocast_does_not_lower_the_precision_of_derivatives(torch, solve, modes, dtype, size):
    found, exact = on_circle(solve)
    for mode in modes.split():
        found, exact = map(getattr(torch.func, f"jac{mode}"), (found, exact))
    b = size * torch.tensor([3.0, 4.0])
    with torch.autocast("cpu", dtype=getattr(torch, dtype)):
        derivative = found(b)
    expected = exact(b.double())
    assert derivative.dtype == torch.float32
    assert (derivative - expected).abs().max() < 1e-5 * expected.abs().max()


def test_a_compiled_model_may_hold_the_layer(torch, solve):
    model = torch.compile(lambda b: solve(None, 2 * b, 0, np.eye(2), None, -1).fun, backend="eager")
    b = torch.tensor([3.0, 4.0], requires_grad=True)
    model(b).backward()
    assert torch.allclose(b.grad, torch.tensor([-2.4, -3.2]))  # of -4 |b|


def test_results_stay_on_the_inputs_device_whatever_the_default(torch, solve):
    b = torch.tensor([3.0, 4.0], requires_grad=True)
    with torch.device("meta"):
        solution = solve(None, b, 0, np.eye(2), None, -1)
        solution.x[0].backward()
    assert {each.device for each in (*solution, b.grad)} == {b.device}


def test_mixed_devices_and_sparse_tensors_are_refused(torch, solve):
    with pytest.raises(ValueError, match="b0 on cpu, A1 on meta"):
        solve(None, torch.ones(2), 0, torch.eye(2, device="meta"), None, -1)
    with pytest.raises(TypeError, match=r"A1\.to_dense"):
        solve(None, torch.ones(2), 0, torch.eye(2).to_sparse(), None, -1)


def test_the_docstring_runs(solve):
    (example,) = doctest.DocTestFinder().find(solve, module=False, globs={})
    assert doctest.DocTestRunner().run(example).failed == 0
