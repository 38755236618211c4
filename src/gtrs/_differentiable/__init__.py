"""What `gtrs.torch` and `gtrs.jax` share. `xp` is ``torch`` or ``jax.numpy`` throughout."""

from typing import Any, NamedTuple


class Solution(NamedTuple):
    """What a layer returns: a framework's arrays, over the leading axes of the inputs."""

    x: Any
    fun: Any
    multiplier: Any
    success: Any
