"""Runs an engine on two forms, once it is known to fit in memory."""

from __future__ import annotations

from collections.abc import Callable

from gtrs._minimax.engine import run_minimax
from gtrs._stages.exact.stage import Exact
from gtrs._validation.memory import dense_workspace, require_memory
from gtrs._validation.numbers import Array
from gtrs_ext._core.control import Control
from gtrs_ext._dense.run import LARGEST_DENSE_SIZE
from gtrs_ext._dispatch import Engines
from gtrs_ext._matrix.form import Form
from gtrs_ext._matrix.matrix import Matrix

BYTES_PER_VARIABLE = 450  # the vectors of the minimax engine, which has the most
UNGUARDED_SIZE = 100  # no engine needs more than a few MiB for this many variables

MakePreconditioner = Callable[[float], Matrix]


class Runner:
    """The engines for two forms. The dense one takes over a run that stalls, if `hands_over`."""

    __slots__ = ("engines", "form0", "form1")

    def __init__(self, form0: Form, form1: Form, hands_over: bool = True) -> None:
        self.form0, self.form1 = form0, form1
        self.engines = Engines(form0, form1, Exact, hands_over)

    def engine(self, method: str) -> str:
        """The one that a valid `method` stands for, if the problem is not too large for it."""
        A0, A1, chosen = self.form0.A, self.form1.A, self.engines.choose()
        if chosen != "dense" and method == "dense" and A0.n > LARGEST_DENSE_SIZE:
            raise ValueError(
                f"method='dense' takes at most {LARGEST_DENSE_SIZE} real variables unless both "
                f"matrices are diagonal, and this problem has {A0.n}. Use method='auto'."
            )
        method = chosen if method == "auto" else method
        if A0.n > UNGUARDED_SIZE:
            size: float = BYTES_PER_VARIABLE * A0.n
            if method == "dense" and not self.engines.takes_row_space():
                size = dense_workspace(A0.n, A0.is_diagonal and A1.is_diagonal)
            require_memory(size, f"a problem in {A0.n} variables, for the {method} engine,")
        return method

    def run(
        self,
        method: str,
        lb: float,
        ub: float,
        control: Control,
        x0: Array | None,
        preconditioner: Matrix | None,
        make_preconditioner: MakePreconditioner | None,
    ) -> str:
        """Conclude `control`, and return the name of the engine that did."""
        if method == "minimax":
            run_minimax(self.form0, self.form1, lb, ub, control, x0)
            return method
        return self.engines.solve(method, lb, ub, control, x0, preconditioner, make_preconditioner)
