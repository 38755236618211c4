"""A differentiable layer's forward and backward passes together, against `solve_batch` alone."""

import importlib.util

import numpy as np

import gtrs

from .measuring import QUICK, ratio, tracked
from .problems import dense


def torch_step(stacks):
    import torch

    import gtrs.torch

    tensors = [torch.tensor(stack, requires_grad=True) for stack in stacks]

    def step():
        x, fun, multiplier, _ = gtrs.torch.solve(*tensors[:6], lb=tensors[6], ub=tensors[7])
        return torch.autograd.grad((x**2).sum() + fun.sum() + multiplier.sum(), tensors)

    return step


def jax_step(stacks):
    import jax

    import gtrs.jax

    jax.config.update("jax_enable_x64", True)
    arrays = [jax.numpy.asarray(stack) for stack in stacks]

    def loss(arrays):
        x, fun, multiplier, _ = gtrs.jax.solve(*arrays[:6], lb=arrays[6], ub=arrays[7])
        return (x**2).sum() + fun.sum() + multiplier.sum()

    gradient = jax.jit(jax.grad(loss))
    return lambda: jax.block_until_ready(gradient(arrays))


class Layers:
    """10,000 problems of 4 variables, with the gradients in all eight inputs."""

    params = (["torch", "jax"],)
    param_names = ("framework",)

    def setup(self, framework):
        if importlib.util.find_spec(framework) is None:
            raise NotImplementedError(f"{framework} is not installed")  # asv skips it
        problems = [dense(4, seed) for seed in range(500)] * (1 if QUICK else 20)
        columns = zip(*((*p.terms0, *p.terms1, -np.inf, 0.0) for p in problems), strict=True)
        self.stacks = [np.array(column) for column in columns]
        self.step = {"torch": torch_step, "jax": jax_step}[framework](self.stacks)
        assert all(np.isfinite(np.asarray(gradient)).all() for gradient in self.step())

    @tracked("times solve_batch")
    def track_ratio(self, framework):
        return ratio(self.step, lambda: gtrs.solve_batch(*self.stacks[:6]))
