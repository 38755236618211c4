"""Regularity parameters that a caller gives: their units, and whether they are true."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

from gtrs._engines.minimax.regularity import LARGEST_GAMMA, find_gamma_hat, well_conditioned_gamma
from gtrs._engines.minimax.spectrum import FINEST_TEST, OutsideAssumptions, Spectrum, Stalled
from gtrs._model.options import as_nonnegative, as_positive
from gtrs_ext._core.control import Control

# The share of a given xi, or for zeta of the proved one, that is not checked: exact values pass.
BENEFIT = 1 / 32


@contextlib.contextmanager
def stalls_as_errors() -> Iterator[None]:
    """Turn a stall into an exception, for functions whose result has no status."""
    try:
        yield
    except Stalled as reason:
        kind = ValueError if isinstance(reason, OutsideAssumptions) else RuntimeError
        raise kind(str(reason)) from None


class SpectralUnits(NamedTuple):
    """The caller's gamma and eigenvalues of A(gamma) are the scaled problem's times these."""

    gamma: float
    eigenvalue: float  # meaningless if the variables were equilibrated

    @classmethod
    def of(cls, control: Control) -> SpectralUnits:
        length = 1.0 if control.units.x is None else float(control.units.x[0])
        return cls(control.units.q0 / control.units.q1, control.units.q0 / length / length)


class Given:
    """xi, zeta and gamma_hat in the caller's units. Each may be None."""

    def __init__(self, xi: Any, zeta: Any, gamma_hat: Any, zeta_name: str = "zeta") -> None:
        self.zeta_name = zeta_name
        self.xi = None if xi is None else as_positive(xi, "xi")
        self.zeta = math.inf if zeta is None else as_positive(zeta, zeta_name, finite=False)
        self.gamma_hat = None if gamma_hat is None else as_nonnegative(gamma_hat, "gamma_hat")

    def complete(self, spectrum: Spectrum) -> tuple[float, float]:
        """A proved (xi, gamma_hat) in the scaled units. Raises if a given value is shown false."""
        units = SpectralUnits.of(spectrum.control)
        xi = (1 - BENEFIT) * (self.xi or 0.0) / units.eigenvalue
        if self.gamma_hat is not None:
            gamma_hat = self.gamma_hat / units.gamma
            self._check_gamma_hat(spectrum, xi, gamma_hat)
        elif self.xi is None:
            gamma_hat = well_conditioned_gamma(spectrum, 0.0, math.inf)[1]
        elif (found := find_gamma_hat(spectrum, xi, 0.0, LARGEST_GAMMA * spectrum.unit)) is None:
            raise ValueError(
                f"xi = {self.xi} is false: the least eigenvalue of A0 + gamma A1 is under it for "
                "every gamma >= 0. Leave xi out to have it estimated."
            )
        else:
            gamma_hat = found
        xi = spectrum.floor(gamma_hat)
        zeta = self.zeta / units.gamma
        if zeta < LARGEST_GAMMA * spectrum.unit:
            level = max(BENEFIT * xi, spectrum.resolution((1.0, zeta)))
            if zeta < gamma_hat or spectrum.approx_eig((1.0, zeta), level / 2, level) is None:
                raise self.false_zeta()
        return xi, gamma_hat

    def _check_gamma_hat(self, spectrum: Spectrum, xi: float, gamma_hat: float) -> None:
        if not gamma_hat <= LARGEST_GAMMA * spectrum.unit:
            raise ValueError(f"gamma_hat = {self.gamma_hat} is too large: A0 is lost beside it")
        noise = spectrum.resolution((1.0, gamma_hat))
        level = max(xi, noise, math.ulp(0.0))
        cut = spectrum.approx_eig(
            (1.0, gamma_hat), max(BENEFIT * level, FINEST_TEST * noise), level
        )
        if cut is None:
            return
        theta = cut.at((1.0, gamma_hat))
        if theta <= noise:
            raise ValueError(
                f"gamma_hat = {self.gamma_hat} is false: A0 + gamma_hat A1 is not positive "
                "definite to working precision. Leave gamma_hat out to have it estimated."
            )
        least = theta * SpectralUnits.of(spectrum.control).eigenvalue
        raise ValueError(
            f"xi = {self.xi} is false: at gamma_hat = {self.gamma_hat} the least eigenvalue of A0 "
            f"+ gamma_hat A1 is at most {least:.6g}. Leave xi out to have it estimated."
        )

    def false_zeta(self) -> ValueError:
        return ValueError(
            f"{self.zeta_name} = {self.zeta} is false: A0 + gamma A1 is positive definite for a "
            "larger gamma. Leave it out to have it estimated; for a convex q1 it is inf."
        )
