"""The caller's function and its derivatives: checked, counted, and watched for their precision."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.linalg.blas import dnrm2

from gtrs._minimize.box import Box
from gtrs._validation.numbers import Array, as_numbers

DOUBLE_EPS, SINGLE_EPS = float(np.finfo(float).eps), float(np.finfo(np.float32).eps)
# The fraction bits of a double that a single lacks, and the last few that it has.
BEYOND_SINGLE, END_OF_SINGLE = (1 << 29) - 1, 0xFF << 29


def eps_of(dtype: Any) -> float:
    """The spacing of numbers of this type near 1, and never less than that of doubles."""
    return max(float(np.finfo(dtype).eps), DOUBLE_EPS) if dtype.kind in "fc" else DOUBLE_EPS


class ResultPrecision:
    """The relative rounding error of a function's results, from all that it has returned so far.

    A wrapper around single-precision code often returns doubles, as ``loss.item()`` does. Those
    are known by their bits, which fill a single and never go beyond one.
    """

    def __init__(self) -> None:
        self._typed_eps, self._bits = DOUBLE_EPS, 0

    def observe(self, dtype: Any, doubles: Array) -> None:
        if dtype != doubles.dtype:
            self._typed_eps = max(self._typed_eps, eps_of(dtype))
        elif not self._bits & BEYOND_SINGLE:
            self._bits |= int(np.bitwise_or.reduce(doubles.view(np.int64)))

    @property
    def eps(self) -> float:
        is_single = self._bits & END_OF_SINGLE and not self._bits & BEYOND_SINGLE
        return max(self._typed_eps, SINGLE_EPS if is_single else DOUBLE_EPS)


def length_of(v: Array) -> float:
    """|v|, without overflow or underflow in the squares."""
    return float(dnrm2(v))


def real_result(value: Any, name: str, size: int) -> Array:
    """What a caller's function returned, as a vector of its own type."""
    is_plain = type(value) is np.ndarray and value.dtype.kind == "f"
    array = value if is_plain else as_numbers(value, f"the result of {name}")
    if array.size != size or array.dtype.kind == "c":
        raise ValueError(
            f"{name} must return {size} real number{'s' * (size > 1)}, but returned "
            f"{array.dtype} of shape {array.shape}"
        )
    return array if array.ndim == 1 else array.ravel()


class SmoothFunction:
    """Each call of one of the caller's functions gets its own copy of x."""

    def __init__(
        self, fun: Any, jac: Any, hess: Any, hessp: Any, args: Any, n: int, box: Box | None
    ) -> None:
        if not callable(jac):
            raise ValueError(
                "gtrs.trust_region needs the gradient: pass minimize a callable jac, or jac=True "
                "if fun returns it too. It does not estimate one by finite differences."
            )
        self.fun, self.jac, self.hess, self.hessp = fun, jac, hess, hessp
        self.args, self.n = args if isinstance(args, tuple) else (args,), n
        self.box = box
        self.nfev = self.njev = self.nhev = 0
        self._value_precision, self.gradient_precision = ResultPrecision(), ResultPrecision()

    @property
    def value_eps(self) -> float:
        """A value that is added up in doubles is no better than the terms that the gradient has."""
        return max(self._value_precision.eps, self.gradient_precision.eps)

    def _doubles(self, value: Any, name: str, size: int, precision: ResultPrecision) -> Array:
        array = real_result(value, name, size)
        doubles = array.astype(float)
        precision.observe(array.dtype, doubles)
        return doubles

    def value(self, x: Array) -> float:
        self.nfev += 1
        value = self.fun(x.copy(), *self.args)
        return float(self._doubles(value, "fun", 1, self._value_precision)[0])

    def gradient(self, x: Array) -> Array:
        self.njev += 1
        return self._doubles(self.jac(x.copy(), *self.args), "jac", self.n, self.gradient_precision)

    def imaginary_gradient(self, x: Array) -> Array:
        """The imaginary part of the gradient at a complex x."""
        self.njev += 1
        array = as_numbers(self.jac(x, *self.args), "the result of jac")
        if array.dtype.kind != "c":
            raise ValueError(
                f"hess='cs' needs a jac that is complex at a complex x, but it gave {array.dtype}. "
                "Use hess='3-point'."
            )
        return real_result(array.imag, "jac", self.n).astype(float)

    def hessian(self, x: Array) -> Any:
        self.nhev += 1
        H = self.hess(x.copy(), *self.args)
        if np.shape(H) != (self.n, self.n) and not self.n == np.size(H) == 1:
            raise ValueError(f"hess must return shape {(self.n, self.n)}, not {np.shape(H)}")
        return H

    def hessian_product(self, x: Array, v: Array) -> Array:
        self.nhev += 1
        return real_result(self.hessp(x.copy(), v, *self.args), "hessp", self.n)

    def count_product(self) -> None:
        """One that was made from gradients, which SciPy also counts in `nhev`."""
        self.nhev += 1
