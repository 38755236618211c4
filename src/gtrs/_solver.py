"""`Solver`: one pair of quadratics, prepared for many solves."""

from __future__ import annotations

import inspect
import math
from typing import Any

from gtrs._inequalities.solver import WithInequalities
from gtrs._model.quadratic import Quadratic
from gtrs._model.result import Result
from gtrs._model.stored import PublicClass, read_state, write_state
from gtrs._model.terms import packed, unpacked
from gtrs._solve import prepared, solve
from gtrs._validation.equalities import as_equalities
from gtrs._validation.numbers import as_bounds

_DATA = {"q0", "q1", "A_eq", "b_eq", "bounds", "A_ub", "b_ub"}
_OPTIONS = frozenset(inspect.signature(solve).parameters) - _DATA


class Solver(metaclass=PublicClass):
    """Solves for one pair of quadratics under many bounds, as for an L-curve or a frontier.

    It gives the answers of `solve`, and keeps whatever does not depend on the bounds: the scaling,
    the layouts, any factorisation and the Krylov basis. It serves one thread at a time, and
    pickles as its defining data.

    Parameters
    ----------
    q0, q1 : Quadratic
        The objective and the function that is bounded.
    A_eq, b_eq : array_like, optional
        Linear equalities, as for `solve`. They are copied, and factorised once.
    bounds, A_ub, b_ub : optional
        Bounds on ``x`` and linear inequalities, as for `solve`. Each solve starts from those that
        were active in the last.

    Examples
    --------
    >>> import gtrs
    >>> norm = gtrs.Quadratic.squared_norm
    >>> solver = gtrs.Solver(norm(y=[3, 4]), norm())
    >>> [round(solver.solve(ub=radius**2).fun, 9) for radius in (1, 2, 3)]
    [16.0, 9.0, 4.0]
    """

    def __init__(
        self,
        q0: Quadratic,
        q1: Quadratic,
        *,
        A_eq: Any = None,
        b_eq: Any = None,
        bounds: Any = None,
        A_ub: Any = None,
        b_ub: Any = None,
    ) -> None:
        self._equalities = as_equalities(A_eq, b_eq)
        self._functions = {"q0": q0, "q1": q1}
        self._pair = prepared(q0, q1, self._equalities, bounds, A_ub, b_ub)

    def solve(
        self, *, lb: float | None = -math.inf, ub: float | None = 0.0, **options: Any
    ) -> Result:
        """Minimise ``q0(x)`` subject to ``lb <= q1(x) <= ub``.

        Parameters
        ----------
        lb, ub : float
            Either may be infinite or None, and they may be equal.
        **options
            Those of `gtrs.solve`.

        Returns
        -------
        Result
            As from `gtrs.solve`.

        Examples
        --------
        >>> import gtrs
        >>> norm = gtrs.Quadratic.squared_norm
        >>> gtrs.Solver(norm(y=[3, 4]), norm()).solve(lb=100, ub=100).x
        array([6., 8.])
        """
        if unknown := options.keys() - _OPTIONS:
            raise TypeError(f"Solver.solve() got an unexpected keyword argument {min(unknown)!r}")
        return self._pair.solve(*as_bounds(lb, ub), **options)

    def __getstate__(self) -> dict[str, Any]:
        A_eq, b_eq = self._equalities or (None, None)
        state = {**self._functions, "A_eq": packed(A_eq), "b_eq": b_eq}
        if isinstance(self._pair, WithInequalities):
            given = self._pair.given
            state |= {"bounds": (given.low, given.high)} if given.has_bounds else {}
            state |= {"A_ub": packed(given.A), "b_ub": given.b} if given.has_rows else {}
        return write_state(state)

    def __setstate__(self, state: dict[str, Any]) -> None:
        data = read_state(state)
        rows = {name: unpacked(data.get(name)) for name in ("A_eq", "A_ub")}
        Solver.__init__(self, **data | rows)
