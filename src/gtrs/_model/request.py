"""A problem as the routes see it, and one request to solve it."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import Any, TypeAlias, TypeVar

from gtrs._validation.equalities import Equalities
from gtrs._validation.numbers import Array
from gtrs_ext._core.control import Control
from gtrs_ext._core.evidence import Evidence
from gtrs_ext._gate.gate import Gate
from gtrs_ext._matrix.form import Form
from gtrs_ext._matrix.matrix import Matrix

MakePreconditioner: TypeAlias = Callable[[float], Matrix]
T = TypeVar("T")


class Prepared:
    """Two functions and any rows, on real variables, with what one solve leaves to the next.

    The dense engine takes over from an iteration that stalls only if `hands_over`. A problem
    `is_reduced` if its data is not the caller's. One that differs from the `first` only in its
    vectors shares what the matrices give.
    """

    __slots__ = ("_kept", "first", "gate", "hands_over", "is_reduced", "latest", "q0", "q1", "rows")

    def __init__(
        self,
        q0: Form,
        q1: Form,
        rows: Equalities | None = None,
        hands_over: bool = True,
        is_reduced: bool = False,
        first: Prepared | None = None,
    ) -> None:
        self.q0, self.q1, self.rows, self.hands_over = q0, q1, rows, hands_over
        self.is_reduced, self.first, self.gate = is_reduced, first, Gate(q0, q1, rows)
        self.latest: tuple[str, int, float] | None = None  # a minimum's route, products, multiplier
        self._kept: dict[Any, Any] = {}

    def keep(self, make: Callable[[Prepared], T]) -> T:
        """`make(self)`, which is called only the first time."""
        if make not in self._kept:
            self._kept[make] = make(self)
        kept: T = self._kept[make]
        return kept

    def share(self, make: Callable[[Prepared], T]) -> T:
        """`keep`, for what does not depend on the vectors."""
        first = self.first or self
        kept: T = first._kept[make] if make in first._kept else first.keep(make)
        return kept


class Request:
    """The problem under one pair of bounds. Its evidence goes to `control`."""

    __slots__ = (
        "control", "gives_way", "guess", "lb", "make_preconditioner", "method", "patience",
        "preconditioner", "problem", "ub", "x0",
    )  # fmt: skip

    def __init__(
        self,
        problem: Prepared,
        lb: float,
        ub: float,
        control: Control,
        method: str,
        x0: Array | None = None,
        preconditioner: Matrix | None = None,
        make_preconditioner: MakePreconditioner | None = None,
    ) -> None:
        self.problem, self.lb, self.ub, self.control, self.method = problem, lb, ub, control, method
        self.x0, self.preconditioner = x0, preconditioner
        self.make_preconditioner = make_preconditioner
        # Whether an iteration should give up early, since a direct engine can take over; and after
        # how many products, if not only once a factor has failed to help.
        self.gives_way, self.patience = False, 0
        self.guess = math.nan  # at the multiplier, by a route that has failed

    def about(self, problem: Prepared, control: Control) -> Request:
        """The same for other functions of the same variables."""
        hints = self.x0, self.preconditioner, self.make_preconditioner
        return Request(problem, self.lb, self.ub, control, self.method, *hints)

    def is_proved_by(self, evidence: Evidence) -> bool:
        """Whether the gate would make a claim from it."""
        trial = Control(self.control.rtol, self.control.atol, workers=self.control.workers)
        trial.adopt(evidence.copy())
        return self.problem.gate.decide(self.lb, self.ub, trial)


# A reduction yields requests for simpler problems. The driver solves each before it goes on.
Subproblems: TypeAlias = Iterator[Request]
