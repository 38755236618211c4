"""Where second derivatives come from: the caller, differences, or a quasi-Newton update."""

from __future__ import annotations

import copy
import math
from abc import ABC, abstractmethod
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from gtrs._minimize.box import Box
from gtrs._minimize.function import DOUBLE_EPS, SmoothFunction, eps_of, length_of, real_result
from gtrs._minimize.operators import NotFinite, Operators, Product, doubled_model, finite
from gtrs._model.quadratic import Quadratic, named_quadratic
from gtrs._validation.numbers import Array, as_numbers, is_sparse

# For each scheme, the powers of the gradient's precision that give the best step and its error.
# A complex step subtracts nothing, so it can be as short as one likes.
SCHEMES = {"2-point": (1 / 2, 1 / 2), "3-point": (1 / 3, 2 / 3), "cs": (1.0, 1.0)}
# The engines take no operator that is less precise than this for a matrix at all.
COARSEST_PRECISION = 2e-3


class HessianSource(ABC):
    """At each iterate x, with its gradient g, one of `for_steps` and `for_test` is called."""

    learns = False

    @abstractmethod
    def for_steps(self, x: Array, g: Array) -> Quadratic:
        """p'Hp + 2g'p."""

    @abstractmethod
    def for_test(self, x: Array, g: Array) -> tuple[Quadratic, float]:
        """p'Hp, and the error of H as a share of its norm."""

    def learn(self, step: Array, change: Array) -> None:
        """Take in the gradient's change over a step. It is called only if `learns` is true."""
        raise NotImplementedError

    def fields(self, x: Array) -> dict[str, Any]:
        """What the result says of the Hessian."""
        return {}


def _explicit_model(H: Any, g: Array | None) -> Quadratic:
    """A lone triangle is mirrored: it stands for the whole, or it is noise that twice is too."""
    if H.dtype.kind == "c":
        raise ValueError("hess must be real, but is complex")
    try:
        return named_quadratic(H, g, ("hess", "jac"))
    except ValueError as error:
        if not np.isfinite(H.tocoo().data if is_sparse(H) else H).all():
            raise NotFinite from None
        if "triangle" not in str(error):
            raise
    H = H.astype(float)
    outer = sp.triu(H, 1) + sp.tril(H, -1) if is_sparse(H) else np.triu(H, 1) + np.tril(H, -1)
    return named_quadratic(H + outer.T, g, ("hess", "jac"))


class HessianProducts(HessianSource):
    """Products from `hessp`. Symmetry and precision are probed at the start and for each test."""

    def __init__(self, function: SmoothFunction, name: str) -> None:
        self._function, self._operators = function, Operators(function.n, name)

    def _model(self, product: Product, g: Array, eps: float = DOUBLE_EPS) -> Quadratic:
        if self._operators.is_calibrated:
            return doubled_model(product, self._operators.unprobed(product), g)
        return doubled_model(product, self._operators.probed(product, eps), g)

    def _level(self, product: Product, eps: float = DOUBLE_EPS) -> tuple[Quadratic, float]:
        H = self._operators.probed(product, eps)
        return doubled_model(product, H, None), H.coarseness * DOUBLE_EPS

    def for_steps(self, x: Array, g: Array) -> Quadratic:
        return self._model(partial(self._function.hessian_product, x), g)

    def for_test(self, x: Array, g: Array) -> tuple[Quadratic, float]:
        return self._level(partial(self._function.hessian_product, x))


class Matrices(HessianProducts):
    """Hessians from a callable `hess`, which may also return an operator."""

    def __init__(self, function: SmoothFunction) -> None:
        super().__init__(function, "hess")
        self._x: Array | None = None
        self._H: Any = None

    def _at(self, x: Array) -> Any:
        if x is not self._x:
            self._x, self._H = x, self._function.hessian(x)
        return self._H

    def _read(self, x: Array) -> tuple[Any, float]:
        """The matrix, or an operator's product; and the precision of its type."""
        H = self._at(x)
        if hasattr(H, "matvec"):
            eps = eps_of(np.dtype(getattr(H, "dtype", None)))
            return lambda v: real_result(H.matvec(v), "hess", len(v)), eps
        H = H if is_sparse(H) else as_numbers(H, "hess")
        return H, eps_of(H.dtype)

    def for_steps(self, x: Array, g: Array) -> Quadratic:
        H, eps = self._read(x)
        return self._model(H, g, eps) if callable(H) else _explicit_model(H, g)

    def for_test(self, x: Array, g: Array) -> tuple[Quadratic, float]:
        H, eps = self._read(x)
        if callable(H):
            return self._level(H, eps)
        return _explicit_model(H, None), max(eps, self._function.gradient_precision.eps)

    def fields(self, x: Array) -> dict[str, Any]:
        return {"hess": self._at(x)}


class Differences(HessianSource):
    """Each product is a difference of gradients. It is linear and symmetric only to its error."""

    def __init__(self, function: SmoothFunction, scheme: str) -> None:
        self._function, self._scheme = function, scheme
        self._operators = Operators(function.n, "hess")

    def _product(self, x: Array, g: Array, scheme: str, stretch: float = 1.0) -> Product:
        function = self._function
        share = stretch * function.gradient_precision.eps ** SCHEMES[scheme][0]
        sizes = np.maximum(abs(x), 1.0)

        def product(v: Array) -> Any:
            length = length_of(v)
            if length == 0:
                return v
            function.count_product()
            unit = v / length
            h = share * length_of(sizes * unit)  # the step is a share of x's size along v
            if scheme == "cs":
                return function.imaginary_gradient(x + 1j * h * unit) * (length / h)
            if (box := function.box) is not None:
                ends = (x + h * unit, x - h * unit)[: 1 + (scheme == "3-point")]
                if any((box.clip(end) != end).any() for end in ends):
                    short = h * function.gradient_precision.eps ** (1 / 2 - SCHEMES[scheme][0])
                    return length * self._inward_difference(box, x, g, short * unit) / short
            ahead = finite(function.gradient(x + h * unit))
            if scheme == "2-point":
                return (ahead - g) * (length / h)
            return (ahead - finite(function.gradient(x - h * unit))) * (length / h / 2)

        return product

    def _inward_difference(self, box: Box, x: Array, g: Array, step: Array) -> Array:
        """H step. Entries without room ahead go backwards, in a difference of their own."""
        ahead = np.where(step > 0, box.high - x, x - box.low)
        behind = np.where(step > 0, x - box.low, box.high - x)
        step = step * (box.low < box.high)
        room = np.maximum(ahead, behind)[step != 0] / abs(step[step != 0])
        t, total = room.min(initial=1.0), np.zeros(len(x))
        is_forward = ahead >= np.minimum(t * abs(step), behind)
        for sign, part in ((t, step * is_forward), (-t, step * ~is_forward)):
            if part.any():
                total += (finite(self._function.gradient(box.clip(x + sign * part))) - g) / sign
        return total

    def _calibrate(self, x: Array, g: Array, scheme: str) -> float:
        """Measure the relative error, by how a product changes when its step is doubled."""
        v = np.random.default_rng(0).uniform(-1, 1, len(x))
        is_used = np.ones(len(x), bool)
        if (box := self._function.box) is not None and len(free := box.movable(x, g)):
            # A variable that a bound holds takes no step, and may have infinite curvature there.
            is_used = np.isin(np.arange(len(x)), free)
        v *= is_used
        near, far = (finite(self._product(x, g, scheme, t)(v))[is_used] for t in (1.0, 2.0))
        size = max(length_of(near), length_of(far))
        precision = self._function.gradient_precision.eps ** SCHEMES[scheme][1]
        precision = max(precision, length_of(near - far) / size if size else 0.0)
        self._operators.declare(size / length_of(v), min(precision, COARSEST_PRECISION))
        return float(precision)

    def for_steps(self, x: Array, g: Array) -> Quadratic:
        if not self._operators.is_calibrated:
            self._calibrate(x, g, self._scheme)
        product = self._product(x, g, self._scheme)
        return doubled_model(product, self._operators.unprobed(product), g)

    def for_test(self, x: Array, g: Array) -> tuple[Quadratic, float]:
        scheme = self._scheme
        if scheme == "2-point" and self._function.gradient_precision.eps > DOUBLE_EPS:
            scheme = "3-point"  # the root of a single's precision leaves too few digits
        precision, product = self._calibrate(x, g, scheme), self._product(x, g, scheme)
        return doubled_model(product, self._operators.unprobed(product), None), precision


class QuasiNewton(HessianProducts):
    """An update knows only the directions that were tried, so differences make the test."""

    learns = True

    def __init__(self, function: SmoothFunction, update: Any, has_matrix: bool) -> None:
        super().__init__(function, "hess")
        self._update, self._has_matrix = copy.deepcopy(update), has_matrix
        self._update.initialize(function.n, "hess")
        self._differences = Differences(function, "2-point")

    def _product(self, v: Array) -> Array:
        return real_result(self._update.dot(v), "hess.dot", len(v))

    def for_steps(self, x: Array, g: Array) -> Quadratic:
        if self._has_matrix:
            return _explicit_model(self._update.get_matrix(), g)
        return self._model(self._product, g)

    def for_test(self, x: Array, g: Array) -> tuple[Quadratic, float]:
        return self._differences.for_test(x, g)

    def learn(self, step: Array, change: Array) -> None:
        if 0 < length_of(change) < math.inf:
            self._update.update(step, change)


def hessian_source(function: SmoothFunction) -> HessianSource:
    """Choose among hess, hessp and an estimate, in SciPy's order of preference."""
    from scipy.optimize import BFGS, SR1, HessianUpdateStrategy

    hess = function.hess
    if callable(hess):
        return Matrices(function)
    if callable(function.hessp):
        return HessianProducts(function, "hessp")
    if isinstance(hess, str) and hess in SCHEMES:
        return Differences(function, hess)
    if isinstance(hess, HessianUpdateStrategy):  # type: ignore[misc]  # a protocol in the stubs
        return QuasiNewton(function, hess, type(hess) in (BFGS, SR1))
    raise ValueError(
        f"gtrs.trust_region needs hess or hessp, but hess is {hess!r:.60}. Pass a callable, "
        "'2-point', '3-point', 'cs', or an update such as scipy.optimize.BFGS()."
    )
