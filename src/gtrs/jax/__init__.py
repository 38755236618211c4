"""`gtrs.solve_batch` as a differentiable layer for JAX."""

from gtrs._names import publish as _publish

try:
    from gtrs.jax._layer import solve
except ModuleNotFoundError as _error:
    if _error.name != "jax":
        raise
    raise ImportError("gtrs.jax needs JAX: pip install jax") from _error

__all__ = ["solve"]

_publish(__name__)
