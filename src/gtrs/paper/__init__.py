"""The subroutines of Wang and Kilinc-Karzan (arXiv 1907.08843), as the solvers run them.

With ``A(gamma) = A0 + gamma A1``, the interval ``[gamma_minus, gamma_plus]`` holds the
``gamma >= 0`` at which ``A(gamma)`` is positive semidefinite, and::

    xi* = min(1, max lambda_min(A(gamma))),    zeta* = max(1, gamma_plus).

Arguments come in the paper's order, and in the caller's units: no norm needs to be under 1. Each
guarantee holds but for the probability `p`, and `rng` is a seed, a Generator, or None for a fixed
seed. ValueError means bad input, a given value that is shown false, or that no ``A(gamma)`` is
positive definite. RuntimeError means that rounding errors exceed the accuracy asked for.
"""

from gtrs._names import publish as _publish
from gtrs.paper._subroutines import (
    approx_eig,
    approx_gamma_minus,
    approx_gamma_plus,
    approx_xi,
    approx_zeta,
    check_xi,
    regularity,
)

__all__ = [
    "approx_eig",
    "approx_gamma_minus",
    "approx_gamma_plus",
    "approx_xi",
    "approx_zeta",
    "check_xi",
    "regularity",
]

_publish(__name__)
