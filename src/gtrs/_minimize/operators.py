"""Hessians that are known by their products, as quadratics, without the probes at every point."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from gtrs._minimize.function import DOUBLE_EPS, length_of
from gtrs._model.definition import Definition
from gtrs._model.quadratic import Quadratic
from gtrs._model.terms import Operator
from gtrs._validation.numbers import Array
from gtrs_ext._matrix.intake import largest_entry
from gtrs_ext._matrix.matrix import Matrix
from gtrs_ext._matrix.operators import PythonOperator

Product = Callable[[Array], Array]

# A step uses |H| only in thresholds of rounding, so an estimate may be this far out.
NORM_DRIFT = 64


class NotFinite(Exception):
    """A Hessian holds NaN or inf."""


def finite(product: Array) -> Array:
    doubles = np.ascontiguousarray(product, float)
    if not largest_entry(doubles) < math.inf:
        raise NotFinite
    return doubles


def doubled_model(product: Product, H: Matrix, g: Array | None) -> Quadratic:
    """p'Hp + 2g'p."""
    return Quadratic._of(Definition((Operator(product, 1.0, H, False),), g, 0.0, H.n, False))


class Operators:
    """Makes an operator at each point of a run, with the norm and precision of those before it."""

    def __init__(self, n: int, name: str) -> None:
        self._n, self._name = n, name
        self._like: Matrix | None = None
        self._gain = 0.0  # |Hv| / |v| in the first product at the latest point

    @property
    def is_calibrated(self) -> bool:
        return self._gain > 0

    def probed(self, product: Product, eps: float) -> Matrix:
        """Checks the symmetry, and finds the norm and the precision, which is `eps` at best."""
        H = PythonOperator(self._n, lambda v: finite(product(v)), self._name, eps / DOUBLE_EPS)
        self._like, self._gain = H, H.norm
        return H

    def declare(self, norm: float, precision: float) -> None:
        """Take these for granted, in place of the probes."""
        self._like = PythonOperator(self._n, lambda v: norm * v, self._name, precision / DOUBLE_EPS)
        self._gain = norm

    def unprobed(self, product: Product) -> Matrix:
        """An operator that is taken to be like the last. Call `probed` or `declare` first."""
        assert self._like is not None
        if not self._gain / NORM_DRIFT <= self._like.norm <= self._gain * NORM_DRIFT:
            self.declare(self._gain, self._like.coarseness * DOUBLE_EPS)
        self._gain = 0.0

        def measured(v: Array) -> Array:
            length = 0.0 if self._gain else length_of(v)
            image = finite(product(v))
            if length:
                self._gain = length_of(image) / length
            return image

        return PythonOperator(self._n, measured, self._name, like=self._like)
