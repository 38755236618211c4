"""The convex hull of S = {(x, t): q0(x) <= t, q1(x) <= 0}: the paper's Theorems 1 to 4."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from gtrs._engines.minimax.given import SpectralUnits, stalls_as_errors
from gtrs._engines.minimax.spectrum import matrices_alone
from gtrs._hull.ends import find_ends
from gtrs._model.options import new_control
from gtrs._model.quadratic import Quadratic, paired_forms
from gtrs._validation.numbers import Array, as_finite
from gtrs._validation.vectors import as_point
from gtrs_ext._iterative.problem import Problem
from gtrs_ext._minimax.iterate import Iterate, curvatures, roots

# The ends of Gamma carry an error, so q(gamma, x) gets this many times the rounding level of its
# terms in a test of membership: about 1e-12 of them.
MEMBERSHIP = 64
# And the mean of a split may exceed t by this many: about 1e-9.
SPLIT = 65536
OVERSHOOT = 2  # times the step along which a falling q0 just reaches t, so that it surely does


class _ConvexHull:
    """What `convex_hull` returns. It is immutable, and threads may share it."""

    def __init__(self, q0: Quadratic, q1: Quadratic) -> None:
        form0, form1, self._is_complex = paired_forms(q0, q1)
        self._quadratics, self._forms = (q0, q1), (form0, form1)
        control = new_control()
        spectrum = matrices_alone(form0, form1, control, equilibrate=True)
        with stalls_as_errors():
            ends = find_ends(spectrum)
        unit = SpectralUnits.of(control).gamma
        self._ends, self._is_convex = (ends.lower * unit, ends.upper * unit), ends.is_convex
        self._lines = []  # d, d'A0d, d'A1d
        pencil, noise = self._problem().pencil, spectrum.resolution((0.0, 1.0))
        for d in filter(np.any, ends.directions):
            is_flat = abs(curvatures(spectrum.pencil, d)[1]) <= noise
            d = d if control.units.x is None else d * control.units.x
            d = d / np.abs(d).max()
            d /= np.linalg.norm(d)
            a0, a1 = curvatures(pencil, d)
            self._lines.append((d, a0, 0.0 if is_flat else a1))

    @property
    def gamma_minus(self) -> float:
        """The least ``gamma >= 0`` with a positive semidefinite ``A(gamma)``; inf if none has."""
        return self._ends[0]

    @property
    def gamma_plus(self) -> float:
        """The greatest: inf if there is no limit, and -inf if there is no such ``gamma``."""
        return self._ends[1]

    def _problem(self) -> Problem:
        return Problem(*self._forms, -math.inf, 0.0, new_control())

    def _point(self, x: Any) -> Iterate:
        point = Iterate(self._problem())
        point.move_to(as_point(x, "x", self._forms[0].A.n, self._is_complex))
        if not math.isfinite(point.q0 + point.q1):
            raise ValueError("x is too large: q0(x) or q1(x) overflows")
        return point

    def _holds(self, point: Iterate, t: float) -> bool:
        rounding0, rounding1 = point.rounding()
        return (point.q1 <= rounding1 or not self._is_convex) and all(
            point.q0 + gamma * point.q1 - t <= MEMBERSHIP * (rounding0 + gamma * rounding1)
            for gamma in self._ends
            if math.isfinite(gamma)
        )

    def contains(self, x: Any, t: float) -> bool:
        """Whether ``(x, t)`` lies in the closed hull, to rounding.

        Parameters
        ----------
        x : array_like
            The point.
        t : float
            Its height.

        Returns
        -------
        bool
            True also for a point that misses it by about 1e-12 of the terms.

        Examples
        --------
        >>> import gtrs
        >>> q0, q1 = gtrs.Quadratic([[1, 2], [2, 1]]), gtrs.Quadratic([[0, -1], [-1, 0]])
        >>> hull = gtrs.convex_hull(q0, q1)
        >>> hull.contains([1, -0.5], 3), hull.contains([1, -0.5], 2)
        (True, False)
        """
        return self._holds(self._point(x), as_finite(t, "t"))

    def decompose(self, x: Any, t: float) -> list[tuple[float, Array, float]]:
        """One or two ``(weight, x, t)`` with ``(x, t)`` in ``S``, whose weighted mean is the point.

        Parameters
        ----------
        x : array_like
            The point.
        t : float
            Its height.

        Returns
        -------
        list of tuple
            The weights are positive, and add up to 1.

        Raises
        ------
        ValueError
            For a point outside the hull, or in its closure alone.

        Examples
        --------
        >>> import gtrs
        >>> q0, q1 = gtrs.Quadratic([[1, 2], [2, 1]]), gtrs.Quadratic([[0, -1], [-1, 0]])
        >>> hull = gtrs.convex_hull(q0, q1)
        >>> parts = hull.decompose([1, -0.5], 3)
        >>> len(parts), sum(weight * x for weight, x, t in parts)
        (2, array([ 1. , -0.5]))
        """
        point, t = self._point(x), as_finite(t, "t")
        if not self._holds(point, t):
            raise ValueError("(x, t) lies outside the convex hull, so it has no decomposition")
        rounding0, rounding1 = point.rounding()
        gamma = max((gamma for gamma in self._ends if math.isfinite(gamma)), default=0.0)
        rounding = rounding0 + gamma * rounding1
        if point.q1 <= rounding1 and point.q0 - t <= MEMBERSHIP * rounding:
            x = self._exported(point.x)
            return [(1.0, x, max(t, self._quadratics[0](x)))]

        # For steps back < 0 < forth along d, the mean of q0 is q0(x) - back forth d'A0d.
        splits = [
            (point.q0 - back * forth * a0, back, forth, d)
            for d, a0, a1 in self._lines
            for back, forth in self._steps(a0, a1, point.slopes(d)[1], point.q1, point.q0 - t)
        ]
        fitting = [split for split in splits if split[0] - t <= SPLIT * rounding]
        if not fitting:
            raise ValueError(
                "(x, t) lies in the closure of the convex hull, but no two feasible points give it "
                "to working precision. A larger t may have a decomposition."
            )
        _, back, forth, d = min(fitting, key=lambda s: (max(s[0] - t, rounding), s[2] - s[1]))
        weights = forth / (forth - back), -back / (forth - back)
        points = [self._settled(point.x + step * d) for step in (back, forth)]
        values = [self._quadratics[0](each) for each in points]
        spare = max(t - weights[0] * values[0] - weights[1] * values[1], 0.0)
        return [(weights[i], points[i], values[i] + spare) for i in range(2)]

    def _steps(
        self, a0: float, a1: float, slope: float, q1: float, excess: float
    ) -> list[tuple[float, float]]:
        """Pairs back < 0 < forth at which q1 + 2 slope alpha + a1 alpha^2 <= 0."""
        found = roots(a1, slope, q1) if a1 or slope else []
        pairs = [(min(found), max(found))] if found else []
        if self.gamma_minus == math.inf and a0 < 0:  # q0 and q1 fall together: go far enough
            reach = OVERSHOOT * math.sqrt(max(excess, 0.0) / -a0)
            if a1 < 0 and not self._is_convex:
                far = max([reach, *map(abs, found)])
                pairs.append((-far, far))
            elif q1 <= 0:
                near = min([reach, *map(abs, found[:1])])
                far = reach * reach / near if near > 0 else 0.0
                if a1 <= 0 or len(found) < 2 or far <= abs(found[1]):
                    pairs.append((-far, near) if slope > 0 else (-near, far))
        return [(back, forth) for back, forth in pairs if back < 0 < forth]

    def _settled(self, x: Array) -> Array:
        """x, moved to remove the violation that rounding has left."""
        point = Iterate(self._problem())
        return self._exported(point.x if point.settle_from(x, 0) else x)

    def _exported(self, x: Array) -> Array:
        return x.view(complex) if self._is_complex else x

    def __repr__(self) -> str:
        if self.gamma_minus == math.inf:
            return "<convex hull with an empty Gamma>"
        return f"<convex hull with Gamma = [{self.gamma_minus:.15g}, {self.gamma_plus:.15g}]>"

    def __reduce__(self) -> tuple[Any, ...]:
        return convex_hull, self._quadratics


def convex_hull(q0: Quadratic, q1: Quadratic) -> _ConvexHull:
    """The closed convex hull of ``S = {(x, t): q0(x) <= t, q1(x) <= 0}``.

    It is where ``q0(x) + gamma q1(x) <= t`` at both ends of ``Gamma``, the interval of
    ``gamma >= 0`` at which ``A0 + gamma A1`` is positive semidefinite. For a convex `q1` the upper
    end is infinite, and stands for ``q1(x) <= 0``. If ``Gamma`` is empty, ``t`` is free.

    Parameters
    ----------
    q0, q1 : Quadratic
        The objective and the constraint.

    Returns
    -------
    object
        With ``gamma_minus``, ``gamma_plus``, ``contains(x, t)`` and ``decompose(x, t)``.

    References
    ----------
    A. L. Wang and F. Kilinc-Karzan, "The generalized trust region subproblem: solution complexity
    and convex hull results", arXiv 1907.08843, Theorems 1 to 4.

    Examples
    --------
    >>> import gtrs
    >>> q0, q1 = gtrs.Quadratic([[1, 2], [2, 1]]), gtrs.Quadratic([[0, -1], [-1, 0]])
    >>> hull = gtrs.convex_hull(q0, q1)
    >>> round(hull.gamma_minus, 9), round(hull.gamma_plus, 9)
    (1.0, 3.0)
    """
    return _ConvexHull(q0, q1)
