"""The routes for a problem with linear equalities, and what one solve leaves to the next."""

from __future__ import annotations

import math
from enum import Enum, auto
from functools import partial

import numpy as np

from gtrs._engines.augmented import engine as augmented
from gtrs._model.request import Prepared, Request, Subproblems
from gtrs._reductions.equalities.elimination import DENSE_COPIES, Elimination
from gtrs._reductions.equalities.normal_factor import TooSlowError
from gtrs._reductions.equalities.plane import Plane
from gtrs._reductions.equalities.posed import curvature_of
from gtrs._reductions.equalities.projection import PlaneProjection, UnresolvedError
from gtrs._reductions.equalities.reduced import Coordinates, Reduced
from gtrs._reductions.equalities.rounds import Rounds
from gtrs._reductions.equalities.rows import DenseRows
from gtrs._reductions.equalities.selection import suits, units_for
from gtrs._validation.memory import dense_workspace, memory_limit
from gtrs._validation.numbers import Array
from gtrs_ext._core.kinds import Cause
from gtrs_ext._dense.run import HAND_OVER_SIZE, LARGEST_DENSE_SIZE

ELIMINATED_SIZE = 128  # free variables, up to which eliminating costs no more than projecting


class Way(Enum):
    ELIMINATION = auto()
    PROJECTION = auto()  # in units that suit the functions
    EVEN_PROJECTION = auto()  # in units that suit the columns of A_eq


def _factorised_planes(_: Prepared) -> dict[bool, Plane]:
    """By whether it has to be dense. Problems that differ only in their vectors share them."""
    return {}


class OnPlane:
    """min q0(x) subject to lb <= q1(x) <= ub and some equalities, all on real variables."""

    def __init__(self, problem: Prepared) -> None:
        assert problem.rows is not None
        self.forms, self.equalities = (problem.q0, problem.q1), problem.rows
        self.shared = problem.share(_factorised_planes)
        self.planes: dict[bool, Plane] = {}  # those, with this problem's right-hand side
        self.reduced: dict[Way, Reduced | Cause] = {}  # or why there is no such problem

    def _plane(self, is_dense: bool, seconds: float = math.inf) -> Plane:
        plane = self.planes.get(is_dense)
        if plane is None and is_dense and isinstance(self._plane(False).rows, DenseRows):
            return self._plane(False)
        if is_dense not in self.shared:
            units = partial(units_for, self.forms[0].A, self.forms[1].A)
            self.shared[is_dense] = Plane(self.equalities, units, is_dense, seconds)
        if plane is None:
            plane = self.planes[is_dense] = self.shared[is_dense].moved(self.equalities.b)
        return plane

    def _centre(self) -> Array:
        """The centre of a ball posed as a sum of squares, since projecting expands it; or 0."""
        for form in self.forms[::-1]:
            diagonal = form.A.diagonal_entries() if form.A.is_diagonal else None
            if diagonal is not None and diagonal.all():
                is_squares = bool(form.squares) and form.rest is None
                return np.asarray(-form.b / diagonal * is_squares)
        return np.zeros(self.forms[0].A.n)

    def _coordinates(self, way: Way) -> Coordinates:
        plane = self._plane(way is Way.ELIMINATION)
        first, second = map(curvature_of, self.forms)
        if way is Way.ELIMINATION:
            return Elimination(plane, first, second)
        if way is Way.EVEN_PROJECTION:
            units = plane.even_units()
            if units is None or not all(suits(form.A, plane.free, units) for form in self.forms):
                raise UnresolvedError
            plane = Plane(self.equalities, lambda _: units, False)
        return PlaneProjection(plane, first, second, self._centre())

    def solve(
        self, way: Way, request: Request, method: str, gives_way: bool = False
    ) -> Subproblems:
        request.control.poll()
        if way not in self.reduced:
            try:
                with np.errstate(over="ignore", invalid="ignore"):
                    coordinates = self._coordinates(way)
                    self.reduced[way] = Reduced(coordinates, self.forms, coordinates.origin, False)
            except UnresolvedError:
                self.reduced[way] = Cause.UNEVEN_VARIABLES
            except OverflowError:
                self.reduced[way] = Cause.OVERFLOW
        if isinstance(reduced := self.reduced[way], Reduced):
            yield from Rounds(request, reduced, method, gives_way).solve()
        elif way is not Way.EVEN_PROJECTION:  # which leaves the cause of the stall before it
            request.control.give_up(reduced)

    @property
    def plane(self) -> Plane:
        return self._plane(False)

    def has_dense_room(self) -> bool:
        """Whether elimination and the dense engine are both worth a try, and fit in memory."""
        n, rows = len(self.plane.free), len(self.equalities.b)
        rows = max([n, rows, *(gram.M.rows for form in self.forms for gram in form.squares)])
        size = max(dense_workspace(n, False), DENSE_COPIES * 8 * rows * n)
        return n <= HAND_OVER_SIZE and size <= memory_limit()

    def is_eliminated(self, method: str, seconds: float) -> bool:
        with np.errstate(over="ignore", invalid="ignore"):
            plane = self._plane(False, seconds)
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


def is_eliminated(request: Request) -> bool:
    """This factorises the rows. If there is no time for that, the route ends at its first poll."""
    control = request.control
    try:
        return request.problem.keep(OnPlane).is_eliminated(request.method, control.time_left)
    except TooSlowError:
        control.expire()
        return True


def is_projected(request: Request) -> bool:
    return not is_eliminated(request)


def may_hand_over(request: Request) -> bool:
    """Whether a projected problem that has stalled is small enough to eliminate."""
    is_small = request.problem.keep(OnPlane).has_dense_room()
    return is_small and request.method != "minimax" and is_projected(request)


def may_change_units(request: Request) -> bool:
    return is_projected(request) and not may_hand_over(request)


def eliminate(request: Request) -> Subproblems:
    return request.problem.keep(OnPlane).solve(Way.ELIMINATION, request, request.method)


def eliminate_densely(request: Request) -> Subproblems:
    return request.problem.keep(OnPlane).solve(Way.ELIMINATION, request, "dense")


def project_first(request: Request) -> Subproblems:
    """The iteration gives up early on a problem that the augmented engine may take."""
    plane = request.problem.keep(OnPlane)
    return plane.solve(Way.PROJECTION, request, request.method, augmented.may_apply(request))


def gave_way(request: Request) -> bool:
    return request.control.evidence.cause == Cause.FACTOR_FAILED and is_projected(request)


def project(request: Request) -> Subproblems:
    return request.problem.keep(OnPlane).solve(Way.PROJECTION, request, request.method)


def project_in_even_units(request: Request) -> Subproblems:
    return request.problem.keep(OnPlane).solve(Way.EVEN_PROJECTION, request, request.method)
