"""The classical trust-region subproblem, in the convention of optimisers."""

from __future__ import annotations

import inspect
import math
from typing import Any

from gtrs._model.quadratic import Quadratic, named_quadratic, paired_forms
from gtrs._model.result import Result
from gtrs._solve import METHODS, prepared, solve
from gtrs._validation.equalities import as_equalities
from gtrs._validation.matrices import as_square
from gtrs._validation.numbers import as_real

_OPTIONS = frozenset(inspect.signature(solve).parameters) - {"q0", "q1", "lb", "ub"}
_BALL = Quadratic.squared_norm()  # keeps its prepared form for the latest size
_LARGEST_SQUARE = 1e305  # the limit on radius^2 and its inverse, well under the largest double
_SHARED_BALL_SIZE = 100_000  # beyond this, holding that memory is worse than preparing it again


def solve_trs(
    H: Any,
    g: Any,
    radius: float,
    *,
    M: Any = None,
    boundary: bool = False,
    A_eq: Any = None,
    b_eq: Any = None,
    bounds: Any = None,
    A_ub: Any = None,
    b_ub: Any = None,
    **options: Any,
) -> Result:
    """Minimise ``g'x + x'Hx/2`` subject to ``sqrt(x'Mx) <= radius``.

    Parameters
    ----------
    H : array_like, sparse matrix or LinearOperator
        Symmetric or Hermitian, and possibly indefinite; read as `Quadratic` reads its ``A``.
    g : array_like
        The gradient at 0.
    radius : float
        At least 0, for which the step is 0.
    M : array_like, sparse matrix or LinearOperator, optional
        The positive definite matrix of the norm. None stands for the identity.
    boundary : bool
        Ask for ``sqrt(x'Mx) == radius``.
    A_eq, b_eq : array_like, optional
        Linear equalities, as for `solve`.
    bounds, A_ub, b_ub : optional
        Bounds on ``x`` and linear inequalities, as for `solve`.
    **options
        Those of `solve`, other than `lb` and `ub`.

    Returns
    -------
    Result
        Its ``multiplier`` is the ``lambda`` with ``(H + lambda M) x = -g``. With equalities,
        ``(H + lambda M) x + g + A_eq' eq_multipliers = 0``.

    References
    ----------
    J. J. More and D. C. Sorensen, "Computing a trust region step", SIAM J. Sci. Stat. Comput. 4,
    1983.

    N. I. M. Gould, S. Lucidi, M. Roma and Ph. L. Toint, "Solving the trust-region subproblem using
    the Lanczos method", SIAM J. Optim. 9, 1999.

    Examples
    --------
    A hard case: `g` has no part along the direction of negative curvature, but the step has.

    >>> import gtrs
    >>> r = gtrs.solve_trs([[-2, 0], [0, 1]], [0, 3], radius=2)
    >>> abs(r.x).round(3), round(r.multiplier, 9)
    (array([1.732, 1.   ]), 2.0)
    """
    if not _OPTIONS.issuperset(options):
        unknown = min(set(options) - _OPTIONS)
        raise TypeError(f"solve_trs() got an unexpected keyword argument {unknown!r}")
    radius = as_real(radius, "radius")
    ub = radius * radius
    is_usual = radius > 0 and 1 / _LARGEST_SQUARE < ub < _LARGEST_SQUARE
    if not (is_usual or radius == 0 or (radius == math.inf and not boundary)):
        raise ValueError(f"radius must be 0, or positive between 1e-152 and 1e152, not {radius}")
    model, norm = model_and_norm(H, g, M)
    if radius == 0 and (M is None or _is_definite(norm, options)):
        model, norm = Quadratic(None, model.b), _BALL  # at the one point, no matrix matters
        if options.get("method") in METHODS:
            options["method"] = "auto"
    pair = prepared(model, norm, as_equalities(A_eq, b_eq), bounds, A_ub, b_ub)
    return pair.solve(ub if boundary else -math.inf, ub, 0.5, **options)


def _is_definite(norm: Quadratic, options: dict[str, Any]) -> bool:
    """Whether that can be proved. Otherwise a radius of 0 may leave more than one point."""
    if paired_forms(norm, norm)[0].A.lowest > 0:
        return True
    shared = options.keys() & {"failure_probability", "time_limit", "rng", "workers"}
    lowest = solve(norm, _BALL, lb=1, ub=1, rtol=0.5, **{name: options[name] for name in shared})
    return lowest.lower_bound > 0.5 * lowest.fun > 0


def model_and_norm(H: Any, g: Any, M: Any) -> tuple[Quadratic, Quadratic]:
    """x'Hx + 2g'x, which is twice the objective, and x'Mx."""
    model = named_quadratic(H, g, ("H", "g"))
    if model.n is None:
        raise ValueError("H and g cannot both be None")
    if M is None:
        norm = _BALL if model.n <= _SHARED_BALL_SIZE else Quadratic.squared_norm()
    else:
        if callable(M):
            M = as_square(M, "M", model.n, model._definition.is_complex)
        norm = named_quadratic(M, None, ("M", "b"))
        if norm.n != model.n:
            raise ValueError(f"M must have shape {(model.n,) * 2} like H, not {(norm.n,) * 2}")
        diagonal = paired_forms(norm, norm)[0].A.diagonal_entries()
        if diagonal is not None and diagonal.min() < 0:
            raise ValueError("M must be positive definite, but has a negative diagonal entry")
    return model, norm
