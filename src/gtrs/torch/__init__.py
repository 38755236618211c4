"""`gtrs.solve_batch` as a differentiable layer for PyTorch."""

from gtrs._names import publish as _publish

try:
    from gtrs.torch._layer import solve
except ModuleNotFoundError as _error:
    if _error.name != "torch":
        raise
    raise ImportError("gtrs.torch needs PyTorch: pip install torch") from _error

__all__ = ["solve"]

_publish(__name__)
