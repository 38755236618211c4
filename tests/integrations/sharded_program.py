"""Differentiates a batch that lies on two devices, for test_jax.py. A wrong derivative raises."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import gtrs.jax

jax.config.update("jax_disable_most_optimizations", True)
ROWS, WHOLE = PartitionSpec("i"), PartitionSpec()
B, UB = np.arange(1, 9, dtype=np.float32).reshape(4, 2), np.float32(2)


def found(b, ub):
    return gtrs.jax.solve(None, b, 0, np.eye(2), None, 0, ub=ub).x


def exact(b, ub):
    return -b * ub**0.5 / jnp.linalg.norm(b, axis=-1, keepdims=True)


def derivatives(function, b):
    """In the rows, and to two orders in the bound, which all devices share."""

    def loss(b, ub):
        return function(b, ub)[:, 0].sum()

    first, second = jax.grad(loss, (0, 1)), jax.grad(jax.grad(loss, 1), 1)
    return jax.jit(lambda b, ub: (*first(b, ub), second(b, ub)))(b, UB)


def check(function, b):
    for derivative, expected in zip(derivatives(function, b), EXPECTED, strict=True):
        np.testing.assert_allclose(derivative, expected, rtol=1e-4)


EXPECTED = derivatives(exact, B)
mesh = jax.make_mesh((2,), ("i",), axis_types=(AxisType.Auto,))
check(jax.shard_map(found, mesh=mesh, in_specs=(ROWS, WHOLE), out_specs=ROWS), B)
mesh = jax.make_mesh((2,), ("i",), axis_types=(AxisType.Explicit,))
with jax.set_mesh(mesh):
    rows = jax.device_put(B, NamedSharding(mesh, ROWS))
    check(found, rows)
    check(jax.vmap(found, (0, None)), rows)
    assert jax.typeof(found(rows, UB)).sharding.spec[0] == "i"
