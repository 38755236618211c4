"""What the search needs of the directions in which x may move, whether dense or along the axes."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, Protocol

from gtrs._engines.least_squares.function import Combination, Stacked
from gtrs._validation.numbers import Array
from gtrs_ext._gate.posed import PosedValue
from gtrs_ext._matrix.matrix import Explicit


class Chart(Protocol):
    """Coordinates z for the points x + Tz, with q0 and q1 expanded in them."""

    matrices: list[Explicit | None]  # T'AT of each; None if that overflows
    sizes: list[Array]  # the diagonal of T'S'ST for each, to which its rounding is relative

    def slopes(self, at: PosedValue) -> Array:
        """T' times the gradient."""

    def step(self, z: Array) -> Array:
        """Tz."""

    def square(self, index: int, z: Array) -> float:
        """|STz|^2, for the S of q0 or q1."""

    def resolves(self, gamma: float, is_strict: bool = False) -> bool:
        """Whether the matrices' rounding hides no direction of A(gamma); if strict, by far."""

    def outweighs_noise(self, gamma: float) -> bool:
        """Whether A(gamma) is definite, whatever the operators' noise has done to it."""


class Convex(NamedTuple):
    """A function that is convex on a space, to within rounding."""

    slopes: Callable[[PosedValue], Array]  # along directions in which it is curved
    newton: Callable[[Array], tuple[Array, float]]  # from those, the step and what it gains
    flat: Span  # the other directions
    shortened: Callable[[Array], Array]  # a point, moved along `flat` towards 0


class Span(Protocol):
    """The span of some vectors."""

    @property
    def dimension(self) -> int: ...

    def slopes(self, at: PosedValue) -> Array:
        """The function's slope along each vector."""

    def step(self, z: Array) -> Array:
        """A combination of the vectors."""

    def lengths(self, scale: Array) -> Array:
        """The lengths of the vectors times `scale`, taking each entry at its error's scale."""

    def split(self, function: Combination) -> Convex | Array:
        """The function as a `Convex`, or else a direction of negative curvature."""

    def chart(self, q0: Stacked, q1: Stacked, weight: float) -> Chart:
        """A chart that resolves multipliers of about this size."""

    def weights(self, q0: Stacked, q1: Stacked) -> list[float]:
        """Enough weights for every multiplier to be resolved by one. The likeliest is first."""
