"""Cubic regularisation, as a search for the trust-region radius that gives the same step.

Let psi(s) be the least value of the doubled model x'Hx + 2g'x for x'Mx <= s. It is convex, its
slope is minus the multiplier, and twice the cubic objective has the least value of
psi(s) + (2/3) weight s^(3/2).
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from gtrs._inequalities.function import Function
from gtrs._inequalities.progress import LimitError, Progress
from gtrs._model.options import CALLER_OPTIONS, Options, as_positive
from gtrs._model.quadratic import Quadratic
from gtrs._model.result import STATUSES, Result, Status
from gtrs._solve import Pair
from gtrs._trs import model_and_norm
from gtrs._validation.numbers import Array
from gtrs_ext._core.kinds import Kind
from gtrs_ext._gate.gate import EPS, ROUNDING
from gtrs_ext._gate.loops import CubicGate

MOST_RADII = 60
# Secants creep across a kink. After this many that do not halve the error in log(multiplier), the
# radius is bisected.
PATIENCE = 3
SMALLEST_RADIUS, LARGEST_RADIUS = 1e-150, 1e150  # their squares are still normal numbers
GAP_SHARE = 1 / 16  # a subproblem may leave this share of the allowed gap open
# A step whose cubic term is under this share of its value is proved by its Lagrangian instead.
WEAK_TERM = 1e-3
# While the radius moves by more than the first share, a solve needs no proof. It ends at a residual
# of the second share of that move, relative to |g|.
FAR_MOVE, ROUGH_SHARE = 3e-3, 0.1


def solve_cubic(H: Any, g: Any, weight: float, *, M: Any = None, **options: Any) -> Result:
    """Minimise ``g'x + x'Hx/2 + weight * sqrt(x'Mx)**3 / 3``, globally.

    Parameters
    ----------
    H : array_like, sparse matrix or LinearOperator
        Symmetric or Hermitian, and possibly indefinite; read as `Quadratic` reads its ``A``.
    g : array_like
        The gradient at 0.
    weight : float
        Positive.
    M : array_like, sparse matrix or LinearOperator, optional
        The positive definite matrix of the norm. None stands for the identity.
    **options
        Those of `solve`, other than the constraints. An iteration is one trust-region solve.

    Returns
    -------
    Result
        Its ``multiplier`` is ``lambda = weight * sqrt(x'Mx)``, with ``(H + lambda M) x = -g``.

    See Also
    --------
    solve_trs : A bound on the step's length, in place of the cubic term.

    References
    ----------
    C. Cartis, N. I. M. Gould and Ph. L. Toint, "Adaptive cubic regularisation methods for
    unconstrained optimization. Part I", Math. Program. 127, 2011.

    Examples
    --------
    A hard case: `g` has no part along the direction of negative curvature, but the step has.

    >>> import gtrs
    >>> r = gtrs.solve_cubic([[-2, 0], [0, 1]], [0, 3], weight=1)
    >>> abs(r.x).round(3), round(r.multiplier, 9)
    (array([1.732, 1.   ]), 2.0)
    """
    if unknown := options.keys() - CALLER_OPTIONS:
        raise TypeError(f"solve_cubic() got an unexpected keyword argument {min(unknown)!r}")
    weight = as_positive(weight, "weight")
    search = _Search(*model_and_norm(H, g, M), weight, Options(0.5, **options))
    limit = None
    try:
        with np.errstate(all="ignore"):  # whatever overflows leaves the gap open
            search.run()
    except LimitError as error:
        limit = error.args
    return search.concluded(limit)


class _Step(NamedTuple):
    """A trust-region step x, along which the doubled model is 2 t slope + t^2 curvature."""

    x: Array
    multiplier: float
    length: float
    slope: float
    curvature: float

    def model(self, t: float) -> float:
        return t * (2 * self.slope + t * self.curvature)


class _Search(Progress):
    """The search over radii. Its values are twice the caller's."""

    def __init__(self, model: Quadratic, norm: Quadratic, weight: float, options: Options) -> None:
        super().__init__("cubic", options)
        self.model, self.norm, self.weight, self.pair = model, norm, weight, Pair(model, norm)
        self.q0, self.q1 = Function(self.pair.form0), Function(self.pair.form1)
        self.best, self.fun = _Step(np.zeros(self.q0.A.n), 0.0, 0.0, 0.0, 0.0), 0.0
        self.other_x: Array | None = None
        self.is_rough = False  # whether the latest step was left unfinished

    def _cubic(self, length: float) -> float:
        return 2 * self.weight * length * length * length / 3

    def _tolerance(self) -> float:
        return self.control.atol + self.control.rtol * abs(self.fun)

    def concluded(self, limit: tuple[Status, str] | None) -> Result:
        control, evidence = self.control, self.control.evidence
        evidence.replace(self.best.x, self.fun, 0.0)
        evidence.add_other(None if self.other_x is None else self.other_x.view(float))
        evidence.raise_bound(self.bound)
        control.report(Kind.MINIMUM)
        gate = CubicGate(self.q0.form, self.q1.form, weight=self.weight)
        is_claimed = gate.decide(-math.inf, math.inf, control)
        self.fun = self.fun if evidence.x is None else evidence.fun
        self.bound = evidence.lower_bound
        if not is_claimed:
            gap = (self.fun - self.bound) / 2
            stall = f"A gap of {gap:.1e} to the lower bound could not be closed."
            return self.finished(*(limit or (Status.STALLED, stall)))
        result = self.finished(STATUSES[control.status], control.message)
        result.other_x = None if evidence.other_x is None else self._outward(evidence.other_x)
        return result

    def _step(self, x: Array, multiplier: float) -> _Step:
        square, slope = self.q1.at(x)[0], float(self.q0.form.b @ x)
        if square < 0:
            raise ValueError("M must be positive definite, but x'Mx is negative for some x")
        return _Step(x, multiplier, math.sqrt(square), slope, self.q0.at(x)[0] - 2 * slope)

    def _offer(self, step: _Step, other_x: Array | None) -> float:
        """Keep a step if it is the best, and return its value. In a tie the later x is finer."""
        fun = step.model(1) + self._cubic(step.length)
        if fun <= self.fun + ROUNDING * abs(self.fun):
            self.best, self.fun, self.other_x = step, fun, other_x
        return fun

    def _radius(self, offset: float, pole: float) -> float:
        """The radius at which the multiplier, offset + pole / radius, equals weight * radius."""
        root = math.hypot(offset, 2 * math.sqrt(self.weight) * math.sqrt(pole))
        return 2 * pole / (root - offset) if offset < 0 else (root + offset) / (2 * self.weight)

    def _first_radius(self) -> float:
        """The length of the best step along the gradient, or without one a guess from the norms."""
        g = self.q0.form.b
        if g.any() and (step := self._step(g / -abs(g).max(), 0.0)).length:
            return self._radius(-step.curvature / step.length**2, -step.slope / step.length)
        return (self.q0.A.norm or 1.0) / (self.q1.A.norm or 1.0) / self.weight

    def _least(self, value: float, s: float, rate: float, low: float, high: float) -> float:
        """The least of value - rate (t - s) + the cubic term, for t = x'Mx from low to high."""
        t = min(max((max(rate, 0.0) / self.weight) * (rate / self.weight), low), high)
        return value - rate * (t - s) + self._cubic(math.sqrt(t))

    def _secant_bound(self, step: _Step, s: float, bound: float) -> float:
        """A lower bound everywhere from one on psi(s). It needs no trust in the multiplier.

        A multiple of the step gives a value over psi. By convexity, the line from there through
        the bound at s lies under psi on the other side of s.
        """
        square, gap = step.length * step.length, abs(step.model(1) - bound)
        noise = 4 * EPS * (abs(step.slope) + abs(step.curvature))
        if not square:
            return min(bound, self._least(bound, s, -bound / s, s, math.inf))
        h = min(math.sqrt((gap + noise) / (abs(step.slope) + gap + noise or 1)), 1 / 2) or 1 / 2
        left, right = 1 - h, (1 + h) * math.sqrt(s / square)
        outward = (step.model(left) + noise - bound) / (s - left * left * square)
        inward = max((bound - step.model(right) - noise) / (right * right * square - s), 0.0)
        beyond = self._least(bound, s, outward, s, math.inf) if outward >= 0 else bound
        return min(beyond, self._least(bound, s, inward, 0.0, s))

    def _lagrangian_bound(self, multiplier: float) -> float:
        """For any lambda, the least of the model plus lambda x'Mx, less lambda^3 / (3 weight^2)."""
        best, gap = self.best, GAP_SHARE * (self._tolerance() or self.q0.allowance(self.best.x))
        # A slightly larger lambda keeps the matrix definite in the hard case.
        length = max(multiplier, 0.0) / self.weight
        shift = self.weight * math.cbrt(length * length * length + 3 * gap / self.weight)
        pair = Pair(self.model + shift * self.norm, self.norm)
        self.poll()
        options = {"rtol": GAP_SHARE * self.control.rtol, "atol": gap, "x0": self._outward(best.x)}
        found = self.subproblem(pair.solve, -math.inf, math.inf, True, **options)
        if found.x is not None and found.status != Status.UNBOUNDED:
            step = self._step(found.x.view(float), shift)
            if step.model(1) + self._cubic(step.length) < self.fun - gap:
                self._offer(step, None)
        return found.lower_bound - shift * (shift / self.weight) * (shift / self.weight) / 3

    def _closes_by_lagrangian(self) -> bool:
        for multiplier in (self.weight * self.best.length, self.best.multiplier):
            if self.fun - self.bound > self._tolerance() and self.best.length:
                self.bound = max(self.bound, self._lagrangian_bound(multiplier))
        return self.fun - self.bound <= max(self._tolerance(), self.q0.allowance(self.best.x))

    def _try(self, radius: float, residual: float) -> _Step | None:
        """Solve at this radius, to this residual if it is positive, and keep what that gives."""
        self.poll()
        share = self._cubic(self.best.length) / abs(self.fun) if self.fun else 1.0
        options = {"x0": None if self.nit else self.options.x0, **self.preconditioners}
        options["rtol"] = GAP_SHARE * self.control.rtol * min(max(share, WEAK_TERM), 1.0)
        options["atol"] = GAP_SHARE * self.control.atol
        s = radius * radius
        options["sufficient_residual"] = max(residual, self.sufficient)
        found = self.subproblem(self.pair.solve, -math.inf, s, True, **options)
        self.is_rough = bool(residual) and found.status == Status.STOPPED
        if found.status == Status.UNBOUNDED:
            raise ValueError("M must be positive definite, but x'Mx is not positive for some x")
        if found.x is None:
            self.end_iteration()
            return None
        step = self._step(found.x.view(float), found.multiplier)
        fun, shift = self._offer(step, found.other_x), self.weight * step.length
        residual = float(np.linalg.norm(self.q0.at(step.x)[1] + shift * self.q1.at(step.x)[1])) / 2
        # A step that is far too long has a bound whose rounding could hide the optimum.
        if self.best is step and found.lower_bound > -math.inf:
            self.bound = max(self.bound, self._secant_bound(step, s, found.lower_bound))
        self.record = (fun, shift, 0.0, residual)
        self.end_iteration()
        if self.best is step:
            self.stop_if_sufficient(residual)
        return step if step.length and step.multiplier >= 0 else None

    def run(self) -> None:
        """The multiplier is nearly linear in 1 / radius, so secants in that converge fast."""
        low, high, last, radius = 0.0, math.inf, None, self._first_radius()
        was_rough, move, slope = False, 1.0, float(np.linalg.norm(self.q0.form.b))
        least_miss, waited = math.inf, 0
        for _ in range(MOST_RADII):
            radius = min(max(radius, SMALLEST_RADIUS), LARGEST_RADIUS)
            if (step := self._try(radius, ROUGH_SHARE * move * slope * (move > FAR_MOVE))) is None:
                break
            length, multiplier = step.length, step.multiplier
            if self.is_rough and not multiplier:  # it has not yet grown to its length
                move = 0.0
                continue
            if was_rough and not self.is_rough:  # the multipliers so far were too rough for this
                last = None
            was_rough = self.is_rough
            pole, is_secant = max(-step.slope, 0.0) / length, last is not None
            if last is not None and last.length != length:
                secant = (multiplier - last.multiplier) / (1 / length - 1 / last.length)
                pole = max(secant, 0.0)  # it is 0 but for rounding in the hard case
            last, radius = step, self._radius(multiplier - pole / length, pole)
            change = abs(radius - length) / length
            if self.is_rough:
                move = min(change, move / 2)
                continue
            # Once one step has been finished, so are the rest.
            move, is_short = 0.0, multiplier > self.weight * length
            low, high = (max(low, length), high) if is_short else (low, min(high, length))
            # An exact engine gives every digit of x for a solve or two more.
            is_exact = self.method == "dense" or not self.control.rtol
            is_near = change * change <= (EPS**1.5 if is_exact else GAP_SHARE * self.control.rtol)
            is_closed = self.fun - self.bound <= self._tolerance()
            if is_closed and (is_near or not is_exact):
                return
            if change <= ROUNDING or high <= (1 + ROUNDING) * low:
                break
            # Near a pole the multiplier may still be far off when the radius has settled.
            is_weak = self._cubic(length) < WEAK_TERM * abs(self.fun)
            if is_near and is_secant and is_weak and self._closes_by_lagrangian():
                return
            miss = abs(math.log(multiplier / self.weight / length or SMALLEST_RADIUS))
            least_miss, waited = (miss, 0) if miss < least_miss / 2 else (least_miss, waited + 1)
            if waited >= PATIENCE or not low < radius < high:
                radius = math.sqrt(low * high) if 0 < low < high < math.inf else radius
        self._closes_by_lagrangian()
        if not self.control.time_left:
            self.poll()

    def _outward(self, x: Array) -> Array:
        return x.view(complex) if self.pair.is_complex else x

    def result(self, status: Status, message: str) -> Result:
        x, shift = self._outward(self.best.x), self.weight * self.best.length
        return self.common_result(x, self.fun, shift, status, message)
