"""The candidates for a sparse factorisation. Each is charged for its ordering."""

import importlib.util
import math

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from gtrs_ext._core.control import Control
from gtrs_ext._factor.band import Band
from gtrs_ext._matrix.intake import from_diagonal
from gtrs_ext._matrix.pencil import Pencil

from .kernels import prepared
from .measuring import QUICK, ratio, tracked
from .problems import PATTERNS, hessian

N = 900 if QUICK else 4900


class Factorisations:
    """A general sparse library against our band, which is a full matrix for a scattered pattern."""

    params = (["SuperLU", "qdldl"], PATTERNS)
    param_names = ("library", "pattern")

    @tracked("times the band's")
    def track_ratio(self, library, pattern):
        A = sp.csr_array(hessian(pattern, N) + 9 * sp.eye_array(N))
        by_columns, matrix, zero = A.tocsc(), prepared(A), from_diagonal(np.zeros(N))
        pencil = Pencil(matrix, zero, Control())

        def band():
            assert Band(pencil, matrix, zero, N // 3).factorise(1.0, 0.0, np.zeros(N))

        def superlu():
            splu(by_columns, "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})

        if library == "SuperLU":
            return ratio(superlu, band, rounds=3)
        if importlib.util.find_spec("qdldl") is None:
            return math.nan
        import qdldl

        return ratio(lambda: qdldl.Solver(by_columns), band, rounds=3)
