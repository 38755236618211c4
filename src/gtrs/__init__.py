"""Minimise one quadratic subject to bounds on another, both possibly nonconvex."""

from gtrs import paper, plot
from gtrs._approx import _ConvexSolution as _ConvexSolution  # for pickles
from gtrs._approx import approx_convex, approx_gtrs
from gtrs._batch import solve_batch
from gtrs._cubic import solve_cubic
from gtrs._hull.hull import convex_hull
from gtrs._include import get_include
from gtrs._minimize import trust_region
from gtrs._model.kron import kron
from gtrs._model.quadratic import Quadratic
from gtrs._model.result import Result, Status
from gtrs._names import publish as _publish
from gtrs._solve import solve
from gtrs._solver import Solver
from gtrs._trs import solve_trs
from gtrs._verify.entry import verify

__version__ = "0.3.0"

__all__ = [
    "Quadratic",
    "Result",
    "Solver",
    "Status",
    "__version__",
    "approx_convex",
    "approx_gtrs",
    "convex_hull",
    "get_include",
    "kron",
    "paper",
    "plot",
    "solve",
    "solve_batch",
    "solve_cubic",
    "solve_trs",
    "trust_region",
    "verify",
]

_publish(__name__)
