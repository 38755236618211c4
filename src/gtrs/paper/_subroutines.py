"""The functions of `gtrs.paper`: the searches over gamma, in the caller's units."""

from __future__ import annotations

import math
from typing import Any

from gtrs._engines.minimax import given as _given
from gtrs._engines.minimax import regularity as _regularity
from gtrs._engines.minimax.spectrum import PRODUCT_ROUNDING, Spectrum, matrices_alone
from gtrs._model.options import as_positive, as_probability, new_control
from gtrs._model.quadratic import Quadratic, paired_forms
from gtrs._validation.numbers import Array
from gtrs_ext._core.control import DEFAULT_PROBABILITY


def _spectrum(
    q0: Quadratic, q1: Quadratic, p: Any, rng: Any
) -> tuple[Spectrum, _given.SpectralUnits]:
    control = new_control(failure_probability=as_probability(p, "p"), rng=rng)
    form0, form1, _ = paired_forms(q0, q1)
    spectrum = matrices_alone(form0, form1, control, equilibrate=False)
    return spectrum, _given.SpectralUnits.of(control)


def _limit(spectrum: Spectrum, units: _given.SpectralUnits, zeta_bar: Any) -> float:
    largest = _regularity.LARGEST_GAMMA * spectrum.unit
    if zeta_bar is None:
        return largest
    return min(as_positive(zeta_bar, "zeta_bar", finite=False) / units.gamma, largest)


def approx_eig(
    A: Any, rho: float | None, eta: float, p: float = DEFAULT_PROBABILITY, *, rng: Any = None
) -> Array:
    """ApproxEig: a unit vector with ``x'Ax <= lambda_min(A) + eta``.

    Parameters
    ----------
    A : array_like, sparse matrix or operator
        Any matrix that `gtrs.Quadratic` takes.
    rho : float or None
        The paper's bound on ``|A|``, which fixes its number of steps. Here the run stops on a
        certificate, so it is not needed.
    eta : float
        The absolute error in the eigenvalue.
    p : float
        A bound on the chance that a randomised eigenvalue test lets a false claim through.
    rng : int or Generator, optional
        None is a fixed seed.

    Returns
    -------
    ndarray
        The vector ``x``.

    References
    ----------
    A. L. Wang and F. Kilinc-Karzan, "The generalized trust region subproblem: solution complexity
    and convex hull results", arXiv 1907.08843, ApproxEig.

    Examples
    --------
    >>> import gtrs
    >>> abs(gtrs.paper.approx_eig([[1, 2], [2, 1]], None, 1e-9)).round(3)
    array([0.707, 0.707])
    """
    eta = as_positive(eta, "eta")
    if rho is not None:
        as_positive(rho, "rho", finite=False)
    if A is None:
        raise TypeError("A must be a matrix or a LinearOperator, not None")
    q = Quadratic(A)
    spectrum, units = _spectrum(q, Quadratic(None), p, rng)
    noise = spectrum.resolution((1.0, 0.0)) * units.eigenvalue
    if eta < noise:
        raise RuntimeError(f"eta = {eta:g} cannot be shown: the rounding level of A is {noise:.2g}")
    with _given.stalls_as_errors():
        cut = spectrum.approx_eig((1.0, 0.0), (eta - PRODUCT_ROUNDING * noise) / units.eigenvalue)
    assert cut is not None
    return cut.v if len(cut.v) == q.n else cut.v.view(complex)


def _approx_end(
    side: int, q0: Quadratic, q1: Quadratic, given: _given.Given, delta: Any, p: Any, rng: Any
) -> float:
    spectrum, units = _spectrum(q0, q1, p, rng)
    tolerance = as_positive(delta, "delta") / units.gamma
    with _given.stalls_as_errors():
        xi, gamma_hat = given.complete(spectrum)
        zeta = given.zeta / units.gamma
        if not zeta < _regularity.LARGEST_GAMMA * spectrum.unit:
            zeta = _regularity.estimate_zeta(spectrum, gamma_hat) if side > 0 else gamma_hat
        if zeta == math.inf:
            return math.inf
        # The window is delta / kappa with the caller's xi, which may be under the proved one.
        share = 1.0 if given.xi is None else min(given.xi / units.eigenvalue / xi, 1.0)
        outside = zeta if side > 0 else 0.0
        gamma = _regularity.approach_end(spectrum, gamma_hat, outside, zeta, share * tolerance)
    if side > 0 and gamma == zeta:
        raise given.false_zeta()
    error = abs(gamma - _regularity.outer_ends(spectrum)[side > 0])
    if not error <= tolerance:
        raise RuntimeError(
            f"delta = {delta:g} cannot be shown: rounding limits the proved error to "
            f"{error * units.gamma:.2g}"
        )
    return gamma * units.gamma


def approx_gamma_plus(
    q0: Quadratic,
    q1: Quadratic,
    xi: float | None,
    zeta: float | None,
    gamma_hat: float | None,
    delta: float,
    p: float = DEFAULT_PROBABILITY,
    *,
    rng: Any = None,
) -> float:
    """ApproxGammaPlus: a ``gamma`` in ``[gamma_plus - delta, gamma_plus]``; inf if `q1` is convex.

    There ``lambda_min(A(gamma)) <= delta * xi / zeta``, or it is at rounding level.

    Parameters
    ----------
    q0, q1 : Quadratic
        Only their matrices matter.
    xi, zeta, gamma_hat : float or None
        As in `gtrs.approx_gtrs`. None has one estimated.
    delta : float
        The absolute error in ``gamma``.
    p : float
        A bound on the chance that a randomised eigenvalue test lets a false claim through.
    rng : int or Generator, optional
        None is a fixed seed.

    Returns
    -------
    float
        A ``gamma`` at which ``A(gamma)`` is positive semidefinite.

    References
    ----------
    A. L. Wang and F. Kilinc-Karzan, "The generalized trust region subproblem: solution complexity
    and convex hull results", arXiv 1907.08843, ApproxGammaPlus.

    Examples
    --------
    >>> import gtrs
    >>> q0, q1 = gtrs.Quadratic([[1, 2], [2, 1]]), gtrs.Quadratic([[0, -1], [-1, 0]])
    >>> round(gtrs.paper.approx_gamma_plus(q0, q1, None, None, None, 1e-6), 4)
    3.0
    """
    return _approx_end(1, q0, q1, _given.Given(xi, zeta, gamma_hat), delta, p, rng)


def approx_gamma_minus(
    q0: Quadratic,
    q1: Quadratic,
    xi: float | None,
    zeta: float | None,
    gamma_hat: float | None,
    delta: float,
    p: float = DEFAULT_PROBABILITY,
    *,
    rng: Any = None,
) -> float:
    """A ``gamma`` in ``[gamma_minus, gamma_minus + delta]``, as `approx_gamma_plus` finds its own.

    It is 0, without a bound on the eigenvalue, if ``A0`` is positive definite.

    Parameters
    ----------
    q0, q1 : Quadratic
        Only their matrices matter.
    xi, zeta, gamma_hat : float or None
        As in `gtrs.approx_gtrs`. None has one estimated.
    delta : float
        The absolute error in ``gamma``.
    p : float
        A bound on the chance that a randomised eigenvalue test lets a false claim through.
    rng : int or Generator, optional
        None is a fixed seed.

    Returns
    -------
    float
        A ``gamma`` at which ``A(gamma)`` is positive semidefinite.

    References
    ----------
    A. L. Wang and F. Kilinc-Karzan, "The generalized trust region subproblem: solution complexity
    and convex hull results", arXiv 1907.08843.

    Examples
    --------
    >>> import gtrs
    >>> q0, q1 = gtrs.Quadratic([[1, 2], [2, 1]]), gtrs.Quadratic([[0, -1], [-1, 0]])
    >>> round(gtrs.paper.approx_gamma_minus(q0, q1, None, None, None, 1e-6), 4)
    1.0
    """
    return _approx_end(-1, q0, q1, _given.Given(xi, zeta, gamma_hat), delta, p, rng)


def check_xi(
    q0: Quadratic,
    q1: Quadratic,
    xi: float,
    zeta_bar: float | None = None,
    p: float = DEFAULT_PROBABILITY,
    *,
    rng: Any = None,
) -> float | None:
    """TestXi: a ``gamma_hat`` with ``lambda_min(A(gamma_hat)) >= xi / 2``, or None for "Fail".

    Parameters
    ----------
    q0, q1 : Quadratic
        Only their matrices matter.
    xi : float
        The guess at ``xi*``.
    zeta_bar : float, optional
        A bound on ``zeta*``, which limits the search.
    p : float
        A bound on the chance that a randomised eigenvalue test lets a false claim through.
    rng : int or Generator, optional
        None is a fixed seed.

    Returns
    -------
    float or None
        None only if ``xi > xi*``.

    References
    ----------
    A. L. Wang and F. Kilinc-Karzan, "The generalized trust region subproblem: solution complexity
    and convex hull results", arXiv 1907.08843, TestXi.

    Examples
    --------
    >>> import gtrs
    >>> q0, q1 = gtrs.Quadratic([[1, 2], [2, 1]]), gtrs.Quadratic([[0, -1], [-1, 0]])
    >>> 1.5 <= gtrs.paper.check_xi(q0, q1, 1.0) <= 2.5
    True
    >>> print(gtrs.paper.check_xi(q0, q1, 4.0))
    None
    """
    xi = as_positive(xi, "xi")
    spectrum, units = _spectrum(q0, q1, p, rng)
    level = (1 - _given.BENEFIT) * xi / units.eigenvalue
    with _given.stalls_as_errors():
        gamma = _regularity.find_gamma_hat(spectrum, level, 0.0, _limit(spectrum, units, zeta_bar))
    return None if gamma is None else gamma * units.gamma


def approx_xi(
    q0: Quadratic,
    q1: Quadratic,
    zeta_bar: float | None = None,
    p: float = DEFAULT_PROBABILITY,
    *,
    rng: Any = None,
) -> tuple[float, float]:
    """ApproxXi: ``(xi, gamma_hat)`` with ``xi* / 4 <= xi <= xi*``.

    Parameters
    ----------
    q0, q1 : Quadratic
        Only their matrices matter.
    zeta_bar : float, optional
        A bound on ``zeta*``, which limits the search.
    p : float
        A bound on the chance that a randomised eigenvalue test lets a false claim through.
    rng : int or Generator, optional
        None is a fixed seed.

    Returns
    -------
    xi, gamma_hat : float
        Also ``lambda_min(A(gamma_hat)) >= xi``.

    References
    ----------
    A. L. Wang and F. Kilinc-Karzan, "The generalized trust region subproblem: solution complexity
    and convex hull results", arXiv 1907.08843, ApproxXi.

    Examples
    --------
    >>> import gtrs
    >>> q0, q1 = gtrs.Quadratic([[1, 2], [2, 1]]), gtrs.Quadratic([[0, -1], [-1, 0]])
    >>> xi, gamma_hat = gtrs.paper.approx_xi(q0, q1)
    >>> 0.25 <= xi <= 1 and 1 < gamma_hat < 3
    True
    """
    spectrum, units = _spectrum(q0, q1, p, rng)
    limit = _limit(spectrum, units, zeta_bar)
    with _given.stalls_as_errors():
        xi, gamma_hat = _regularity.estimate_xi(spectrum, 1 / units.eigenvalue, 0.0, limit)
    return xi * units.eigenvalue, gamma_hat * units.gamma


def approx_zeta(
    q0: Quadratic,
    q1: Quadratic,
    xi: float | None = None,
    zeta_bar: float | None = None,
    gamma_hat: float | None = None,
    p: float = DEFAULT_PROBABILITY,
    *,
    rng: Any = None,
) -> float:
    """ApproxZeta: a ``zeta`` in ``[zeta*, 4 zeta*]``, which is inf if `q1` is convex.

    Parameters
    ----------
    q0, q1 : Quadratic
        Only their matrices matter.
    xi, zeta_bar, gamma_hat : float, optional
        As ``xi``, ``zeta`` and ``gamma_hat`` in `gtrs.approx_gtrs`.
    p : float
        A bound on the chance that a randomised eigenvalue test lets a false claim through.
    rng : int or Generator, optional
        None is a fixed seed.

    Returns
    -------
    float
        No ``A(gamma)`` beyond it is positive semidefinite.

    References
    ----------
    A. L. Wang and F. Kilinc-Karzan, "The generalized trust region subproblem: solution complexity
    and convex hull results", arXiv 1907.08843, ApproxZeta.

    Examples
    --------
    >>> import gtrs
    >>> q0, q1 = gtrs.Quadratic([[1, 2], [2, 1]]), gtrs.Quadratic([[0, -1], [-1, 0]])
    >>> 3 <= round(gtrs.paper.approx_zeta(q0, q1), 9) <= 12
    True
    """
    given = _given.Given(xi, zeta_bar, gamma_hat, "zeta_bar")
    spectrum, units = _spectrum(q0, q1, p, rng)
    with _given.stalls_as_errors():
        zeta = _regularity.estimate_zeta(spectrum, given.complete(spectrum)[1])
    return max(1.0, zeta * units.gamma)


def regularity(
    q0: Quadratic, q1: Quadratic, p: float = DEFAULT_PROBABILITY, *, rng: Any = None
) -> tuple[float, float, float]:
    """``(xi, zeta, gamma_hat)``, with the guarantees of `approx_xi` and `approx_zeta`.

    For diagonal matrices they are ``xi*``, ``zeta*`` and a ``gamma`` that attains ``xi*``, exactly
    and in O(n) time.

    Parameters
    ----------
    q0, q1 : Quadratic
        Only their matrices matter.
    p : float
        A bound on the chance that a randomised eigenvalue test lets a false claim through.
    rng : int or Generator, optional
        None is a fixed seed.

    Returns
    -------
    xi, zeta, gamma_hat : float
        As `gtrs.approx_gtrs` takes them.

    References
    ----------
    A. L. Wang and F. Kilinc-Karzan, "The generalized trust region subproblem: solution complexity
    and convex hull results", arXiv 1907.08843.

    Examples
    --------
    >>> import gtrs
    >>> q0, q1 = gtrs.Quadratic([[-1, 0], [0, 2]]), gtrs.Quadratic([[1, 0], [0, -1]])
    >>> gtrs.paper.regularity(q0, q1)
    (0.5, 2.0, 1.5)
    """
    spectrum, units = _spectrum(q0, q1, p, rng)
    most = 1 / units.eigenvalue
    with _given.stalls_as_errors():
        if spectrum.diagonals is not None:
            xi, gamma_hat = _regularity.diagonal_xi(*spectrum.diagonals, most)
            zeta = _regularity.diagonal_ends(*spectrum.diagonals)[1]
        else:
            limit = _limit(spectrum, units, None)
            xi, gamma_hat = _regularity.estimate_xi(spectrum, most, 0.0, limit)
            zeta = _regularity.estimate_zeta(spectrum, gamma_hat)
    return xi * units.eigenvalue, max(1.0, zeta * units.gamma), gamma_hat * units.gamma
