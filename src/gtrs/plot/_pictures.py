"""The functions of `gtrs.plot`."""

from __future__ import annotations

import math
import sys
from itertools import combinations
from typing import TYPE_CHECKING, Any

import numpy as np

from gtrs._model.quadratic import Quadratic, paired_forms
from gtrs._model.result import Result
from gtrs._validation.inequalities import Inequalities, as_inequalities
from gtrs._validation.numbers import Array, as_bounds, is_sparse

if TYPE_CHECKING:
    from matplotlib.axes import Axes

GRID = 401  # points a side: about one for every pixel of a default axis
LEVELS = 12
FEW_POINTS = 20  # a curve through fewer is easily missed without markers
MARGIN = 1.8  # the window's half-width, relative to that of what it must show
# An eigenvalue of A1 under this share of the largest puts its part of the curve out of the window.
FLAT = 1e-8
CONSTRAINT_COLOUR, LINEAR_COLOUR, ANSWER_COLOUR = "tab:blue", "tab:green", "tab:red"


def _axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    try:
        import matplotlib.pyplot as plt
    except ModuleNotFoundError as error:
        raise ImportError("gtrs.plot needs Matplotlib: pip install matplotlib") from error
    return plt.subplots(layout="constrained")[1]


def _require_single(r: Result) -> None:
    if not isinstance(r, Result):
        raise TypeError(f"r must be a gtrs.Result, not a {type(r).__name__}")
    if not isinstance(r.status, str):
        raise ValueError("r must be the result of one solve, but holds a batch")


def convergence(r: Result, ax: Axes | None = None) -> Axes:
    """Draw a solve's history against its products, on a logarithmic scale.

    The curves are the objective's distance from its final value, the proved gap, the constraint's
    violation and the residual. Each is drawn where it is known and not zero.

    Parameters
    ----------
    r : Result
        Of one solve, not a batch.
    ax : matplotlib.axes.Axes, optional
        None makes a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import gtrs
    >>> r = gtrs.solve_trs([[1, 2], [2, 1]], [1, 0], 1.0, method="subspace")
    >>> gtrs.plot.convergence(r).get_title()
    'optimal (subspace)'
    """
    _require_single(r)
    ax, history = _axes(ax), r.history
    counted = "nmatvec" if r.nmatvec else "nit"
    with np.errstate(invalid="ignore"):
        curves = {
            "|objective - final objective|": abs(history["fun"] - r.fun),
            "constraint violation": history["violation"],
            "residual": history["residual"],
            "proved gap": r.fun - history["lower_bound"],
        }
    for index, (label, values) in enumerate(curves.items()):
        known = np.isfinite(values) & (values > 0)
        if known.any():
            style = f"C{index}o-" if known.sum() < FEW_POINTS else f"C{index}-"
            ax.plot(history[counted][known], values[known], style, label=label)
    ax.set_yscale("log")
    ax.set_xlabel("products" if r.nmatvec else "iterations")
    ax.set_xlim(0, 1.05 * history[counted][-1] + 1)
    ax.locator_params(axis="x", integer=True)
    ax.set_title(f"{r.status} ({r.method})")
    if ax.lines:
        ax.legend()
    else:
        ax.text(0.5, 0.5, "no iterates to show", ha="center", transform=ax.transAxes)
    return ax


def _window(
    A: Array, b: Array, c: float, bounds: list[float], x: Array | None, shown: list[Array]
) -> Array:
    """The two corners of a square around some points and the vertices of the curves q1 = bound."""
    values, vectors = np.linalg.eigh(A)
    curved, slopes = abs(values) > FLAT * abs(values).max(), vectors.T @ b
    centre = -vectors[:, curved] @ (slopes[curved] / values[curved])
    level, points = c + b @ centre, list(shown)
    tilt = vectors[:, ~curved] @ slopes[~curved]  # q1 is linear along this
    for bound in bounds:
        if tilt @ tilt > sys.float_info.epsilon * (b @ b):  # a parabola or a line
            points.append(centre + tilt * (bound - level) / (2 * tilt @ tilt))
        else:
            axes = vectors[:, curved] * np.sqrt(abs((bound - level) / values[curved]))
            points += [centre, *(centre + axes.T), *(centre - axes.T)]
    low, high = np.min(points or [centre], axis=0), np.max(points or [centre], axis=0)
    middle = (low + high) / 2
    half = MARGIN * ((high - low).max() / 2 or abs(middle).max() or 1.0)
    if x is not None and half < FLAT * abs(x).max():  # x is the vertex, but for rounding
        half = MARGIN * abs(x).max()
    return np.array([middle - half, middle + half])


def _half_planes(given: Inequalities | None) -> tuple[Array, Array]:
    """The bounds and the rows together, as normals @ x <= offsets with normals of length 1."""
    if given is None:
        return np.zeros((0, 2)), np.zeros(0)
    rows = given.A.toarray() if is_sparse(given.A) else given.A
    normals = np.vstack([np.eye(2), -np.eye(2), rows])
    offsets, lengths = np.concatenate([given.high, -given.low, given.b]), np.hypot(*normals.T)
    kept = np.isfinite(offsets) & ((lengths > 0) | (offsets < 0))
    lengths[lengths == 0] = 1
    return (normals / lengths[:, None])[kept], (offsets / lengths)[kept]


def _vertices(normals: Array, offsets: Array) -> list[Array]:
    every = map(list, combinations(range(len(offsets)), 2))
    pairs = (pair for pair in every if abs(np.linalg.det(normals[pair])) > FLAT)
    points = (np.linalg.solve(normals[pair], offsets[pair]) for pair in pairs)
    return [x for x in points if (normals @ x - offsets <= FLAT * abs(x).max()).all()]


def problem(
    q0: Quadratic,
    q1: Quadratic,
    r: Result,
    *,
    lb: float | None = -math.inf,
    ub: float | None = 0.0,
    bounds: Any = None,
    A_ub: Any = None,
    b_ub: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw a problem in two real variables: contours of `q0`, the feasible set, and the answer.

    Parameters
    ----------
    q0, q1 : Quadratic
        The objective and the constraint.
    r : Result
        Of one solve, not a batch.
    lb, ub : float
        As they were given to `solve`.
    bounds, A_ub, b_ub : optional
        Likewise. Each is drawn as a line, and cuts the feasible set.
    ax : matplotlib.axes.Axes, optional
        None makes a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import gtrs
    >>> q0, q1 = gtrs.Quadratic([[1, 2], [2, 1]], [1, 0]), gtrs.Quadratic.squared_norm()
    >>> gtrs.plot.problem(q0, q1, gtrs.solve(q0, q1, ub=1), ub=1).get_title()
    'optimal'
    """
    _require_single(r)
    lb, ub = as_bounds(lb, ub)
    form0, form1, is_complex = paired_forms(q0, q1)
    if is_complex or form0.A.n != 2:
        found = f"{form0.A.n // 2} complex" if is_complex else form0.A.n
        raise ValueError(f"q0 and q1 must have 2 real variables to be drawn, but have {found}")
    if r.x is not None and r.x.shape != (2,):
        raise ValueError(f"r belongs to another problem: its x has shape {r.x.shape}")
    normals, offsets = _half_planes(as_inequalities(bounds, A_ub, b_ub, 2))
    ax, ends = _axes(ax), sorted(filter(math.isfinite, {lb, ub}))
    shown = ([] if r.x is None else [r.x]) + ([] if ends else _vertices(normals, offsets))
    corners = _window(form1.A.toarray(), form1.b, form1.c, ends, r.x, shown)
    X, Y = np.meshgrid(*np.linspace(corners[0], corners[1], GRID).T)
    grid = np.stack([X, Y], axis=-1)
    Z0, Z1 = (((grid @ q.A.toarray() + 2 * q.b) * grid).sum(-1) + q.c for q in (form0, form1))

    def curve(Z: Array, levels: list[float], label: str, **style: Any) -> None:
        levels = [level for level in levels if Z.min() < level < Z.max()]
        if levels:
            ax.contour(X, Y, Z, levels, **{f"{name}s": value for name, value in style.items()})
            ax.plot([], [], label=label, **style)

    spaced = np.unique(np.quantile(Z0, np.linspace(0, 1, LEVELS + 2))).tolist()
    curve(Z0, spaced, "contours of $q_0$", color="0.7", linestyle="-", linewidth=0.7)
    low, high = max(lb, Z1.min()), min(ub, Z1.max())
    outside = np.full(X.shape, -math.inf)
    for index, (normal, offset) in enumerate(zip(normals, offsets, strict=True)):
        outside = np.maximum(outside, grid @ normal - offset)
        if normal.any():
            foot, label = offset * normal, None if index else "linear inequalities"
            along = np.ptp(X) * np.array([-normal[1], normal[0]])
            ax.axline(tuple(foot), tuple(foot + along), color=LINEAR_COLOUR, lw=1, label=label)
    if len(offsets):
        outside = np.maximum(outside, np.maximum(Z1 - ub, lb - Z1) * np.ptp(X) / (np.ptp(Z1) or 1))
    Z, low, high = (outside, outside.min(), 0.0) if len(offsets) else (Z1, low, high)
    if low < high:
        ax.contourf(X, Y, Z, [low, high], colors=CONSTRAINT_COLOUR, alpha=0.2)
        ax.fill([], [], color=CONSTRAINT_COLOUR, alpha=0.2, label="feasible set")
    curve(Z1, ends, "$q_1$ at a bound", color=CONSTRAINT_COLOUR, linestyle="-")
    if r.x is not None:
        curve(Z0, [r.fun], "$q_0 = q_0(x)$", color=ANSWER_COLOUR, linestyle="--", linewidth=1)
        ax.plot(*r.x, "o", color=ANSWER_COLOUR, label="$x$")
    if r.direction is not None:
        ray = r.direction / np.linalg.norm(r.direction) * 2 * np.ptp(X)
        ax.plot(*np.array([r.x, r.x + ray]).T, color=ANSWER_COLOUR, label="direction")
    ax.set(xlim=corners[:, 0], ylim=corners[:, 1], xlabel="$x_1$", ylabel="$x_2$", aspect="equal")
    ax.set_title(str(r.status))
    if ax.get_legend_handles_labels()[0]:
        ax.legend(loc="upper left", bbox_to_anchor=(1, 1), fontsize="small", frameon=False)
    return ax
