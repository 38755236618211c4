"""A pair of functions on a plane, with what one solve leaves to the next."""

from __future__ import annotations

from enum import Enum, auto
from typing import Any

import numpy as np
import scipy.sparse as sp

from gtrs._model.result import Result, Status
from gtrs._stages.equalities.elimination import Elimination
from gtrs._stages.equalities.judge import Judge
from gtrs._stages.equalities.plane import CHEAP_FACTORISATION, FEW_ROWS, Plane
from gtrs._stages.equalities.posed import curvature_of
from gtrs._stages.equalities.projection import PlaneProjection, UnresolvedError
from gtrs._stages.equalities.reduced import Coordinates, Reduced
from gtrs._stages.equalities.rounds import PlaneRequest, Rounds
from gtrs._stages.equalities.rows import DenseRows, has_long_columns
from gtrs._stages.equalities.selection import suits, units_for
from gtrs._validation.equalities import Equalities
from gtrs._validation.numbers import Array, is_sparse
from gtrs_ext._dense.run import LARGEST_DENSE_SIZE
from gtrs_ext._matrix.form import Form
from gtrs_ext._matrix.maps import ExplicitMap

# In free variables. Up to the first, eliminating costs no more than projecting; up to the second,
# the dense engine takes over from a run that stalls, as it does without equalities.
ELIMINATED_SIZE = 128
HAND_OVER_SIZE = 2000
WRITTEN_OUT_ENTRIES = 2**20  # of an operator M in |Mx - y|^2 <= 0

CLAIMS = (Status.OPTIMAL, Status.INFEASIBLE, Status.UNBOUNDED)
UNRESOLVED = (
    "Projecting onto the plane would drown part of q0 or q1 in rounding. Measure x in units that "
    "give the columns of A_eq and of any operator one size, or use method='dense'."
)


class Route(Enum):
    ELIMINATION = auto()
    PROJECTION = auto()  # in units that suit the functions
    EVEN_PROJECTION = auto()  # in units that suit the columns of A_eq


class OnPlane:
    """min q0(x) subject to lb <= q1(x) <= ub and some equalities, all on real variables."""

    def __init__(self, form0: Form, form1: Form, equalities: Equalities) -> None:
        self.forms, self.equalities = (form0, form1), equalities
        self.planes: dict[bool, Plane] = {}  # by whether it has to be dense
        self.reduced: dict[Route, Reduced | None] = {}  # None if it cannot resolve the functions

    def _plane(self, is_dense: bool) -> Plane:
        plane = self.planes.get(is_dense)
        if plane is None and is_dense and isinstance(self._plane(False).rows, DenseRows):
            return self._plane(False)
        if plane is None:
            A0, A1 = self.forms[0].A, self.forms[1].A
            plane = Plane(self.equalities, lambda free: units_for(A0, A1, free), is_dense)
            self.planes[is_dense] = plane
        return plane

    def _centre(self) -> Array:
        """That of a ball which is posed as a sum of squares, since projecting expands it; or 0."""
        for form in self.forms[::-1]:
            diagonal = form.A.diagonal_entries() if form.A.is_diagonal else None
            if diagonal is not None and diagonal.all():
                is_squares = bool(form.squares) and form.rest is None
                return np.asarray(-form.b / diagonal * is_squares)
        return np.zeros(self.forms[0].A.n)

    def _coordinates(self, route: Route) -> Coordinates:
        plane = self._plane(route is Route.ELIMINATION)
        first, second = map(curvature_of, self.forms)
        if route is Route.ELIMINATION:
            return Elimination(plane, first, second)
        if route is Route.EVEN_PROJECTION:
            units = plane.even_units()
            if units is None or not all(suits(form.A, plane.free, units) for form in self.forms):
                raise UnresolvedError
            plane = Plane(self.equalities, lambda _: units, False)
        return PlaneProjection(plane, first, second, self._centre())

    def _decide(
        self, route: Route, lb: float, ub: float, method: str, rounds: Rounds
    ) -> Result | None:
        if route not in self.reduced:
            try:
                with np.errstate(over="ignore", invalid="ignore"):
                    coordinates = self._coordinates(route)
                    self.reduced[route] = Reduced(
                        coordinates, self.forms, coordinates.origin, False
                    )
            except UnresolvedError:
                self.reduced[route] = None
        if (reduced := self.reduced[route]) is None:
            return None
        return rounds.decide(reduced, Judge(*self.forms, reduced.coordinates.plane, lb, ub), method)

    def _is_eliminated(self, method: str) -> bool:
        plane = self._plane(False)
        n, rows = len(plane.free), plane.rows
        if n <= ELIMINATED_SIZE:
            return True
        if isinstance(rows, DenseRows) and not len(rows.kept):
            return False  # selecting the free variables is all that it takes
        if method == "dense" and n > LARGEST_DENSE_SIZE:
            raise ValueError(
                f"method='dense' takes at most {LARGEST_DENSE_SIZE} real variables that A_eq does "
                f"not fix, and this problem has {n}. Use method='auto'."
            )
        is_thin = isinstance(rows, DenseRows) and n - len(rows.kept) <= ELIMINATED_SIZE
        return method == "dense" or is_thin

    def solve(self, lb: float, ub: float, request: PlaneRequest) -> Result:
        """Where projection fails, a small problem is eliminated, and a large one gets new units."""
        rounds, method = Rounds(request, len(self.equalities.b)), request.method
        try:
            with np.errstate(over="ignore", invalid="ignore"):
                route = Route.ELIMINATION if self._is_eliminated(method) else Route.PROJECTION
            result = self._decide(route, lb, ub, method, rounds)
            if route is Route.PROJECTION and (result is None or result.status == Status.STALLED):
                if len(self._plane(False).free) <= HAND_OVER_SIZE and method != "minimax":
                    result = self._decide(Route.ELIMINATION, lb, ub, "dense", rounds)
                else:
                    again = self._decide(Route.EVEN_PROJECTION, lb, ub, method, rounds)
                    result = _better(result, again)
            result = result or rounds.without_point(Status.STALLED, UNRESOLVED)
        except OverflowError:
            result = rounds.without_point(Status.STALLED, "The functions overflow on the plane.")
        return rounds.finished(result)


def _better(stalled: Result | None, again: Result | None) -> Result | None:
    if stalled is None or again is None:
        return again or stalled
    return stalled if again.status not in CLAIMS and stalled.fun < again.fun else again


def _explicit(M: Any) -> Any:
    """The entries of a sum of squares' M; None if factorising them could cost too much."""
    source = M.source
    if not isinstance(M, ExplicitMap):
        if M.rows * M.columns > WRITTEN_OUT_ENTRIES and M.rows > FEW_ROWS:
            return None
        is_wide = M.rows <= M.columns
        return (source.T @ np.eye(M.rows)).T if is_wide else source @ np.eye(M.columns)
    is_cheap = M.rows * M.rows * M.columns <= CHEAP_FACTORISATION or M.rows <= M.columns
    return None if is_sparse(source) and has_long_columns(source) and not is_cheap else source


def zero_side(form: Form, lb: float, ub: float) -> int:
    """1 or -1 if ub or lb asks for every one of q1's squares to be zero; else 0."""
    if not form.squares or ((rest := form.rest) is not None and (rest.A.norm or rest.b.any())):
        return 0
    level = 0.0 if rest is None else rest.c
    for side, bound in ((1, ub), (-1, lb)):
        if bound == level and all(
            gram.factor * side > 0 and gram.coarseness == 1 and _is_positive(gram.W)
            for gram in form.squares
        ):
            return side
    return 0


def _is_positive(W: Any) -> bool:
    """Whether a weight is known to be diagonal and not negative, or to be definite."""
    return W is None or W.lowest > 0 or (W.is_diagonal and W.lowest == 0)


def with_zero_residuals(form: Form, given: Equalities | None) -> Equalities | None:
    """The given equalities, then Mx = y for each square. None if an M is too costly for that."""
    blocks = [] if given is None else [given]
    for gram in form.squares:
        if (M := _explicit(gram.M)) is None:
            return None
        y = np.zeros(gram.M.rows) if gram.y is None else gram.y
        if gram.W is not None and gram.W.lowest == 0:
            weighted = np.flatnonzero(gram.W.diagonal_entries())  # type: ignore[arg-type]
            M, y = M[weighted], y[weighted]
        blocks.append(Equalities(M, y))
    matrices, b = [block.A for block in blocks], np.concatenate([block.b for block in blocks])
    if not any(map(is_sparse, matrices)):
        return Equalities(np.vstack(matrices), b) if len(b) else None
    stacked = sp.vstack([sp.csr_array(A) for A in matrices], format="csr")
    stacked.eliminate_zeros()
    return Equalities(stacked, b) if len(b) else None
