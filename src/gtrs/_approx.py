"""ApproxConvex and ApproxGTRS: the minimax engine, held to an absolute error."""

from __future__ import annotations

import math
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from gtrs._engines.minimax.engine import Minimax
from gtrs._engines.minimax.given import Given, SpectralUnits, stalls_as_errors
from gtrs._engines.minimax.regularity import approach_end, estimate_zeta
from gtrs._engines.minimax.spectrum import Spectrum, Stalled
from gtrs._model.options import as_positive, as_probability, new_control
from gtrs._model.quadratic import Quadratic, paired_forms
from gtrs._model.result import Result, result_of
from gtrs._model.stored import read_state, write_state
from gtrs._validation.numbers import Array
from gtrs_ext._core.control import DEFAULT_PROBABILITY
from gtrs_ext._gate.gate import Gate
from gtrs_ext._iterative.problem import Problem
from gtrs_ext._iterative.scaling import Scaling
from gtrs_ext._minimax.iterate import give_up, squared_norm


@dataclass(eq=False)
class _ConvexSolution:
    """What `approx_convex` returns."""

    __module__ = "gtrs"

    value: float
    x: Array
    gamma_minus: float
    gamma_plus: float

    def __repr__(self) -> str:
        with np.printoptions(threshold=12, edgeitems=3, linewidth=86):
            return "\n".join(f"{name:>11}: {value}" for name, value in vars(self).items())

    def __getstate__(self) -> dict[str, Any]:
        return write_state(asdict(self))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(read_state(state))


class _Approximation:
    """One run to within eps."""

    def __init__(
        self, q0: Quadratic, q1: Quadratic, eps: Any, p: Any, given: Given, rng: Any
    ) -> None:
        form0, form1, self.is_complex = paired_forms(q0, q1)
        self.eps, self.given = as_positive(eps, "eps"), given
        # The other half of eps is for the rounding in the two ends of the gap.
        self.control = new_control(0.0, self.eps / 2, as_probability(p, "p"), rng=rng)
        # A given xi is an eigenvalue, which equilibrating the variables would change.
        problem = Scaling(form0, form1, given.xi is None).problem(-math.inf, 0.0, self.control)
        self.run = Minimax(problem, None)
        self.is_convex = False  # q1, once `with_both_ends` has looked

    def with_both_ends(self, spectrum: Spectrum) -> tuple[float, float]:
        """Steps 1 and 2 of ApproxConvex. The Spectrum keeps the ends."""
        xi, gamma_hat = self.given.complete(spectrum)
        zeta = estimate_zeta(spectrum, gamma_hat)
        self.is_convex = zeta == math.inf
        span = max(spectrum.unit, gamma_hat if self.is_convex else zeta)
        # delta = eps / (72 kappa^2) <= xi / 72, in units where the paper's five norms are 1 or less
        kappa = span / spectrum.unit * max(spectrum.norm0 / xi, 1.0)
        size = spectrum.norm0 * _squared_length(self.run.problem, spectrum)
        eps = self.eps / self.control.units.q0 / size if size > 0 else 0.0
        delta = spectrum.unit * min(eps / (kappa * kappa), 1 / kappa) / 72
        for outside in (0.0,) if self.is_convex else (0.0, zeta):
            approach_end(spectrum, gamma_hat, outside, span, delta)
        return xi, gamma_hat

    def require_eps(self) -> None:
        """After a closed gap: the engine accepts one at rounding level, which may exceed eps."""
        found = self.control.evidence
        error = max(found.fun - found.lower_bound, 0.0) + self.run.rounded.rounding()[0]
        error *= self.control.units.q0
        if not error <= self.eps:
            raise Stalled(
                f"eps = {self.eps:g} cannot be shown: rounding in q0 limits the proved error to "
                f"{error:.2g}."
            )

    def result(self) -> Result:
        problem, self.control.route = self.run.problem, ("minimax",)
        Gate(problem.q0, problem.q1).decide(problem.lb, problem.ub, self.control)
        return result_of(self.control, self.is_complex)


def _squared_length(problem: Problem, spectrum: Spectrum) -> float:
    """The square of the unit of x in which b0, b1 and c1 are no larger than the matrices."""
    squares = [squared_norm(problem.q0.b) / spectrum.norm0 / spectrum.norm0]
    if spectrum.norm1 > 0:
        squares.append(squared_norm(problem.q1.b) / spectrum.norm1 / spectrum.norm1)
        squares.append(abs(problem.q1.c) / spectrum.norm1)
    return max(squares)


def approx_convex(
    q0: Quadratic,
    q1: Quadratic,
    *,
    eps: float,
    p: float = DEFAULT_PROBABILITY,
    xi: float | None = None,
    zeta: float | None = None,
    gamma_hat: float | None = None,
    rng: Any = None,
) -> _ConvexSolution:
    """The paper's ApproxConvex: the convex reformulation of ``min q0(x)``, ``q1(x) <= 0``, solved.

    Parameters
    ----------
    q0, q1 : Quadratic
        The objective and the constraint.
    eps : float
        The absolute error in `q0`.
    p : float
        A bound on the chance that a randomised eigenvalue test lets a false claim through.
    xi, zeta, gamma_hat : float, optional
        As for `approx_gtrs`.
    rng : int or Generator, optional
        None is a fixed seed.

    Returns
    -------
    object
        ``gamma_minus`` and ``gamma_plus`` approximate the ends of ``Gamma`` from inside; the second
        is ``inf`` if `q1` is convex. ``x`` nearly minimises the larger of ``q0 + gamma q1`` at
        those two, and ``value``, its value there, lies in ``[Opt, Opt + eps]``.

    Raises
    ------
    ValueError
        If a given value is shown false, or the problem is outside the paper's assumptions.
    RuntimeError
        If `eps` cannot be shown.

    References
    ----------
    A. L. Wang and F. Kilinc-Karzan, "The generalized trust region subproblem: solution complexity
    and convex hull results", arXiv 1907.08843.

    Examples
    --------
    >>> import gtrs
    >>> q0 = gtrs.Quadratic([[1, 2], [2, 1]], [1, -2])
    >>> q1 = gtrs.Quadratic([[0, -1], [-1, 0]], [0, 1], 0.5)
    >>> convex = gtrs.approx_convex(q0, q1, eps=1e-8)
    >>> round(convex.gamma_minus, 6), round(convex.gamma_plus, 6)
    (1.0, 3.0)
    """
    approximation = _Approximation(q0, q1, eps, p, Given(xi, zeta, gamma_hat), rng)
    with stalls_as_errors():
        approximation.run.solve(approximation.with_both_ends)
        approximation.require_eps()
    result, unit = approximation.result(), SpectralUnits.of(approximation.control).gamma
    proved = approximation.run.spectrum.proved
    gamma_plus = math.inf if approximation.is_convex else proved[-1][0] * unit
    assert result.x is not None
    return _ConvexSolution(result.fun, result.x, proved[0][0] * unit, gamma_plus)


def approx_gtrs(
    q0: Quadratic,
    q1: Quadratic,
    *,
    eps: float,
    p: float = DEFAULT_PROBABILITY,
    xi: float | None = None,
    zeta: float | None = None,
    gamma_hat: float | None = None,
    rng: Any = None,
) -> Result:
    """The paper's ApproxGTRS: minimise ``q0(x)`` subject to ``q1(x) <= 0``, to within `eps`.

    Some ``A(gamma) = A0 + gamma A1`` with ``gamma >= 0`` must be positive definite. Everything is
    in the caller's units: the data need not be scaled as the paper assumes.

    Parameters
    ----------
    q0, q1 : Quadratic
        The objective and the constraint.
    eps : float
        The absolute error in `q0`.
    p : float
        A bound on the chance that a randomised eigenvalue test lets a false claim through.
    xi, zeta, gamma_hat : float, optional
        ``lambda_min(A(gamma_hat)) >= xi > 0``, and no ``A(gamma)`` beyond `zeta` is positive
        semidefinite. What is left out is estimated, and what is given is checked.
    rng : int or Generator, optional
        None is a fixed seed.

    Returns
    -------
    Result
        If ``optimal``, then ``q0(x) <= Opt + eps``, and ``q1(x) = 0`` unless the minimiser is
        interior. Otherwise it is ``stalled``, and its message says why.

    Raises
    ------
    ValueError
        If a given value is shown false.

    References
    ----------
    A. L. Wang and F. Kilinc-Karzan, "The generalized trust region subproblem: solution complexity
    and convex hull results", arXiv 1907.08843.

    Examples
    --------
    >>> import gtrs
    >>> q0 = gtrs.Quadratic([[1, 2], [2, 1]], [1, -2])
    >>> q1 = gtrs.Quadratic([[0, -1], [-1, 0]], [0, 1], 0.5)
    >>> r = gtrs.approx_gtrs(q0, q1, eps=1e-8)
    >>> r.success, r.fun - r.lower_bound <= 1e-8
    (True, True)
    """
    approximation = _Approximation(q0, q1, eps, p, Given(xi, zeta, gamma_hat), rng)
    try:
        approximation.run.solve(approximation.given.complete)
        approximation.require_eps()
    except Stalled as reason:
        give_up(approximation.control, str(reason))
    return approximation.result()
