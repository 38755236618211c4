"""`Solver`: one pair of quadratics, prepared for many solves."""

from __future__ import annotations

import inspect
import math
from typing import Any

import numpy as np

from gtrs._batch_run import BatchRun
from gtrs._engines.least_squares.engine import written_out
from gtrs._inequalities.solver import WithInequalities
from gtrs._model.options import new_control
from gtrs._model.quadratic import Quadratic
from gtrs._model.request import Request
from gtrs._model.result import BatchResult, Result
from gtrs._model.stored import PublicClass, read_state, write_state
from gtrs._model.terms import packed, unpacked
from gtrs._model.vectors import ready_for_y, target_of, with_vectors
from gtrs._reductions.diagonalised import pair_of, serves_batch
from gtrs._solve import Pair, solve, with_inequalities
from gtrs._validation.equalities import as_equalities
from gtrs._validation.inequalities import as_inequalities
from gtrs._validation.numbers import Array, as_bounds
from gtrs._validation.stacks import as_vector_stacks
from gtrs._validation.vectors import as_point
from gtrs_ext._dense.batch import Batch

_DATA = {"q0", "q1", "A_eq", "b_eq", "bounds", "A_ub", "b_ub"}
_OPTIONS = frozenset(inspect.signature(solve).parameters) - _DATA
_KEPT_BY_BATCH = {"rtol", "atol", "workers"}  # any other option needs each problem's own solve
SAMPLE = 8  # members that a batch solves alone at most, while it waits for a multiplier


class _Varying:
    """A pair that is ready for other vectors, with the real length of each that it can take."""

    def __init__(self, pair: Pair, takes_y: tuple[bool, bool]) -> None:
        self.pair, forms = pair, (pair.form0, pair.form1)
        first, second = (target_of(forms[i]) if takes_y[i] else -1 for i in (0, 1))
        self.targets = first, second
        self.sizes = {"b0": forms[0].A.n, "b1": forms[0].A.n}
        for i, target in enumerate(self.targets):
            self.sizes |= {f"y{i}": forms[i].squares[target].M.rows} if target >= 0 else {}
        if pair.equalities is not None:
            self.sizes["b_eq"] = len(pair.equalities.b)

    def given(self, vectors: dict[str, Array]) -> Pair:
        """With checked real vectors, which it takes over."""
        pair, get = self.pair, vectors.get
        return pair.with_vectors(
            with_vectors(pair.form0, get("b0"), get("y0"), self.targets[0]),
            with_vectors(pair.form1, get("b1"), get("y1"), self.targets[1]),
            get("b_eq"),
        )


class Solver(metaclass=PublicClass):
    """Solves for one pair of quadratics under many bounds, or with many vectors.

    It gives the answers of `solve`, and keeps whatever does not change: the scaling, the
    layouts, any factorisation or diagonalisation, and the Krylov basis. It serves one thread at a
    time, and pickles as its defining data.

    Parameters
    ----------
    q0, q1 : Quadratic
        The objective and the function that is bounded.
    A_eq, b_eq : array_like, optional
        Linear equalities, as for `solve`. They are copied, and factorised once.
    bounds, A_ub, b_ub : optional
        Bounds on ``x`` and linear inequalities, as for `solve`. Each solve starts from those that
        were active in the last.

    Examples
    --------
    >>> import gtrs
    >>> norm = gtrs.Quadratic.squared_norm
    >>> solver = gtrs.Solver(norm(y=[3, 4]), norm())
    >>> [round(solver.solve(ub=radius**2).fun, 9) for radius in (1, 2, 3)]
    [16.0, 9.0, 4.0]
    """

    def __init__(
        self,
        q0: Quadratic,
        q1: Quadratic,
        *,
        A_eq: Any = None,
        b_eq: Any = None,
        bounds: Any = None,
        A_ub: Any = None,
        b_ub: Any = None,
    ) -> None:
        self._equalities = as_equalities(A_eq, b_eq)
        self._functions = {"q0": q0, "q1": q1}
        self._pair = pair = Pair(q0, q1, self._equalities)
        self._varying: dict[tuple[bool, bool], _Varying] = {}  # by whether y0 and y1 are replaced
        self._loop: WithInequalities | None = None
        if bounds is not None or A_ub is not None or b_ub is not None:
            given = as_inequalities(bounds, A_ub, b_ub, pair.form0.A.n, pair.is_complex)
            self._loop = given and with_inequalities(pair, given)

    def solve(
        self,
        *,
        lb: float | None = -math.inf,
        ub: float | None = 0.0,
        b0: Any = None,
        b1: Any = None,
        y0: Any = None,
        y1: Any = None,
        b_eq: Any = None,
        **options: Any,
    ) -> Result:
        """Minimise ``q0(x)`` subject to ``lb <= q1(x) <= ub``.

        The vectors hold for this solve alone.

        Parameters
        ----------
        lb, ub : float
            Either may be infinite or None, and they may be equal.
        b0, b1 : array_like, optional
            In place of the ``b`` that `q0` or `q1` was given expanded, which may have been none.
            If the function is a sum or a multiple, that is the ``b`` of the whole.
        y0, y1 : array_like, optional
            In place of the ``y`` of that function's one `Quadratic.squared_norm`, or of the one
            among several that was given a ``y``.
        b_eq : array_like, optional
            In place of the right-hand side of the equalities.
        **options
            Those of `gtrs.solve`.

        Returns
        -------
        Result
            As from `gtrs.solve`.

        Examples
        --------
        >>> import gtrs
        >>> norm = gtrs.Quadratic.squared_norm
        >>> gtrs.Solver(norm(y=[3, 4]), norm()).solve(lb=100, ub=100).x
        array([6., 8.])
        >>> gtrs.Solver(norm(y=[3, 4]), norm()).solve(ub=1, y0=[0, -2]).fun
        1.0
        """
        _check_names(options, "solve")
        bounds = as_bounds(lb, ub)
        if b0 is None and b1 is None and y0 is None and y1 is None and b_eq is None:
            return (self._loop or self._pair).solve(*bounds, **options)
        varying, vectors = self._ready(b0, b1, y0, y1, b_eq)
        for name, value in vectors.items():
            vectors[name] = as_point(value, name, varying.sizes[name], self._pair.is_complex).copy()
        try:
            pair = varying.given(vectors)
        except ValueError as error:
            raise ValueError(f"{' or '.join(vectors)} is too large: {error}") from None
        return self._solve(pair, bounds, options)

    def solve_batch(
        self,
        *,
        lb: Any = -math.inf,
        ub: Any = 0.0,
        b0: Any = None,
        b1: Any = None,
        y0: Any = None,
        y1: Any = None,
        b_eq: Any = None,
        progress: bool = False,
        **options: Any,
    ) -> BatchResult:
        """`solve` for stacks of bounds and vectors, whose leading axes broadcast.

        Where that pays, the matrices are diagonalised once, and all cores share the problems.

        Parameters
        ----------
        lb, ub : array_like of shape (...)
            The bounds, which may be infinite or equal.
        b0, b1, y0, y1, b_eq : array_like of shape (..., length), optional
            As for `solve`.
        progress : bool
            Whether to show a progress bar, which needs tqdm.
        **options
            Those of `gtrs.solve`, for each problem. With any but `rtol`, `atol` and `workers`, the
            problems are solved one after another.

        Returns
        -------
        Result
            As from `gtrs.solve_batch`.

        Examples
        --------
        >>> import gtrs
        >>> norm = gtrs.Quadratic.squared_norm
        >>> solver = gtrs.Solver(norm([[1, 0], [0, 1], [0, 0]]), norm())
        >>> solver.solve_batch(ub=1, y0=[[3, 4, 0], [0.5, 0, 2]]).fun.round(9)
        array([16.,  4.])
        """
        _check_names(options, "solve_batch")
        varying, vectors = self._ready(b0, b1, y0, y1, b_eq)
        pair, n = varying.pair, varying.pair.form0.A.n
        given = {name: (value, varying.sizes[name]) for name, value in vectors.items()}
        stacks = as_vector_stacks(given, lb, ub, n, pair.is_complex)
        views, shape, problem = stacks.views, stacks.shape, pair.problem
        if problem.rows is not None:
            e = problem.rows.b
            views.setdefault("b_eq", np.broadcast_to(e, shape + e.shape))

        def solve_alone(index: Any) -> Result | None:
            try:
                member = varying.given({name: views[name][index].copy() for name in vectors})
            except ValueError:  # M'y overflows
                return None
            bounds = float(views["lb"][index]), float(views["ub"][index])
            return self._solve(member, bounds, options)

        control = new_control(**{name: options[name] for name in options.keys() & _KEPT_BY_BATCH})
        batch = Batch(stacks.in_order(), shape, n, control, (False, False))
        run = BatchRun(batch, stacks, solve_alone)
        if self._loop is None and _KEPT_BY_BATCH.issuperset(options):
            while run.done < min(SAMPLE, batch.size) and math.isnan(run.multiplier()):
                run.advance(1)
            request, gamma = Request(problem, 0.0, 0.0, control, "auto"), run.multiplier()
            pays = math.isfinite(gamma) and serves_batch(problem, batch.size - run.done)
            if pays and (shared := pair_of(request, gamma)):
                batch.share_matrices(shared, *written_out(request), varying.targets)
                run.route = ("diagonalised",)
        run.finish(progress)
        return run.result(pair.equalities is not None)

    def _ready(
        self, b0: Any, b1: Any, y0: Any, y1: Any, b_eq: Any
    ) -> tuple[_Varying, dict[str, Any]]:
        """With the vectors that are given, by name."""
        if b_eq is not None and self._pair.problem.rows is None:
            raise ValueError("b_eq was given, but the Solver has no A_eq with rows")
        takes_y = y0 is not None, y1 is not None
        if takes_y not in self._varying:
            pair, old = self._pair, list(self._functions.values())
            n = pair.form0.A.n // (1 + pair.is_complex)
            new = [ready_for_y(q, n, f"y{i}") if takes_y[i] else q for i, q in enumerate(old)]
            pair = pair if new == old else Pair(new[0], new[1], self._equalities)
            self._varying[takes_y] = _Varying(pair, takes_y)
        named = ("b0", b0), ("b1", b1), ("y0", y0), ("y1", y1), ("b_eq", b_eq)
        return self._varying[takes_y], {name: value for name, value in named if value is not None}

    def _solve(self, pair: Pair, bounds: tuple[float, float], options: dict[str, Any]) -> Result:
        if self._loop is None:
            return pair.solve(*bounds, **options)
        loop = with_inequalities(pair, self._loop.given)
        loop.last = self._loop.last
        result = loop.solve(*bounds, **options)
        self._loop.last = loop.last
        return result

    def __getstate__(self) -> dict[str, Any]:
        A_eq, b_eq = self._equalities or (None, None)
        state = {**self._functions, "A_eq": packed(A_eq), "b_eq": b_eq}
        if self._loop is not None:
            given = self._loop.given
            state |= {"bounds": (given.low, given.high)} if given.has_bounds else {}
            state |= {"A_ub": packed(given.A), "b_ub": given.b} if given.has_rows else {}
        return write_state(state)

    def __setstate__(self, state: dict[str, Any]) -> None:
        data = read_state(state)
        rows = {name: unpacked(data.get(name)) for name in ("A_eq", "A_ub")}
        Solver.__init__(self, **data | rows)


def _check_names(options: dict[str, Any], method: str) -> None:
    if not _OPTIONS.issuperset(options):
        unknown = min(options.keys() - _OPTIONS)
        hint = ". Pass it to Solver itself." if unknown in _DATA else ""
        raise TypeError(f"Solver.{method}() got an unexpected keyword argument {unknown!r}{hint}")
