"""A posed function as a stack of rows S, where S'S is its matrix with no term cancelling."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from gtrs._engines.least_squares.algebra import (
    NULL_LEVEL,
    column_lengths,
    nonzero,
    precise_product,
    reveal_rank,
    triangle,
)
from gtrs._model.assembly import form_of
from gtrs._validation.numbers import Array
from gtrs_ext._gate.posed import Posed
from gtrs_ext._matrix.gram import Gram
from gtrs_ext._matrix.intake import from_diagonal
from gtrs_ext._matrix.matrix import Explicit, Matrix

BLOCK_ENTRIES = 2**22  # a tall M is made dense, and worked on, in blocks of about this size
BALANCING_PASSES = 4  # each halves the error in the exponents of a bounding diagonal


class Block(NamedTuple):
    """factor M'WM, for some rows of a sum of squares or for the rest of the function."""

    M: Array | None  # None for the identity
    W: Array | Matrix  # or its diagonal
    factor: float
    roots: Array  # the square roots of a diagonal that bounds factor W

    def rows(self) -> Array:
        if self.M is None:
            return np.asarray(np.diag(self.roots)[self.roots > 0])
        return self.roots[:, None] * self.M

    def weighed(self, B: Array) -> Array:
        """factor W B."""
        if isinstance(self.W, np.ndarray):
            return (self.factor * self.W)[:, None] * B
        if isinstance(self.W, Explicit):
            return np.asarray(self.factor * (self.W.to_scipy() @ B))
        return self.factor * np.column_stack([self.W.times(column.copy()) for column in B.T])


def _weight(W: Matrix) -> Array | Matrix:
    diagonal = W.diagonal_entries() if W.is_diagonal else None
    return W if diagonal is None else diagonal


def _dense(M: Any) -> Array:
    return M if isinstance(M, np.ndarray) else np.asarray(M.toarray())


def _roots(gram: Gram, sizes: Array | None) -> Array:
    """`Block.roots`, given the bounding diagonal of W, if there is a W."""
    roots = np.ones(gram.M.rows) if sizes is None else np.sqrt(sizes)
    return np.asarray(abs(gram.factor) ** 0.5 * roots)


def _sign_of(terms: list[tuple[Matrix | None, float]]) -> int:
    """1 or -1 if every factor times its weight is known to be semidefinite with that sign."""
    ends = [
        end * np.sign(factor)
        for W, factor in terms
        for end in ((1.0,) if W is None else (W.lowest, W.highest))
    ]
    return 1 if min(ends, default=0) >= 0 else -1 if max(ends) <= 0 else 0


class Stacked:
    """`poll` is called between costly steps, and may raise."""

    def __init__(self, posed: Posed, coarseness: float, poll: Callable[[], object]) -> None:
        self.posed, self.at, self.form, self.poll = posed, posed.at, posed.form, poll
        self.coarseness = coarseness  # the precision of its operators, as a multiple of a double's
        self.is_coarse = coarseness > 1
        self.n, rest = posed.form.A.n, posed.rest
        self.b = np.zeros(self.n) if rest is None else rest.b  # apart from the squares
        self.rest_sizes = posed.rest_sizes  # a bounding diagonal of the matrix apart from them
        terms = [(gram.W, gram.factor) for gram in posed.form.squares]
        self.has_signed_squares = _sign_of(terms) == 0
        terms += [] if rest is None else [(rest.A, 1.0)]
        # A weight or a matrix that is not diagonal may be singular by cancellation.
        self.may_cancel = any(W is not None and not W.is_diagonal for W, _ in terms)
        is_unsure = self.may_cancel or posed.matrix_noise is not None
        self.sign = 0 if is_unsure else _sign_of(terms)  # its matrix is this times S'S, unless 0

    def take_units(self, other: Stacked) -> None:
        """For variables with a zero on the diagonal. It must come before any use of the rows.

        A term 2uv lies under t u^2 + v^2 / t for every t, and so has no units of its own. Those of
        the other function tell which t keeps that bound near the term.
        """
        rest = self.posed.rest
        if rest is None or not isinstance(rest.A, Explicit) or self.is_coarse:
            return
        is_used = self.rest_sizes > 0
        is_open = is_used & (rest.A.diagonal_entries() == 0) & (other.posed.sizes > 0)
        if not is_open.any():
            return
        sizes, theirs, A = self.rest_sizes.copy(), other.posed.sizes[is_open], rest.A.to_scipy()
        sizes[is_open] = theirs * np.exp(np.mean(np.log(sizes[is_open]) - np.log(theirs)))
        for _ in range(BALANCING_PASSES):
            roots = np.sqrt(sizes)
            sizes = roots * (abs(A) @ (1 / nonzero(roots)))
        if np.isfinite(sizes).all() and sizes[is_used].all():
            self.rest_sizes = sizes

    def length(self) -> Stacked:
        """|x|^2 in the same variables."""
        form = form_of([from_diagonal(np.ones(self.n))], [], None, 0.0)
        return Stacked(Posed(form), 1.0, self.poll)

    def _blocks(self) -> Iterator[Block]:
        for gram, sizes in zip(self.form.squares, self.posed.weights, strict=True):
            m = gram.M.rows
            W = np.ones(m) if gram.W is None else _weight(gram.W)
            roots = _roots(gram, sizes)
            if not isinstance(W, np.ndarray):
                yield Block(_dense(gram.M.source), W, gram.factor, roots)
                continue
            height = max(BLOCK_ENTRIES // self.n, self.n)
            for top in range(0, m, height):
                self.poll()
                part = slice(top, top + height)
                yield Block(_dense(gram.M.source[part]), W[part], gram.factor, roots[part])
        if (rest := self.posed.rest) is not None and self.rest_sizes.any():
            yield Block(None, _weight(rest.A), 1.0, np.sqrt(self.rest_sizes))

    def residual_rows(self, x: Array) -> Array:
        """[S, Sx - y] for the squares alone, whatever the signs of their weights."""
        parts = [np.zeros((0, self.n + 1))]
        for gram, sizes in zip(self.form.squares, self.posed.weights, strict=True):
            rows = np.c_[_dense(gram.M.source), gram.residual(x)]
            parts.append(triangle(_roots(gram, sizes)[:, None] * rows))
        return np.vstack(parts)

    def _stacked(self, parts: Iterable[Array]) -> Array:
        stack = np.zeros((0, self.n))
        for part in parts:
            stack = np.vstack([stack, part])
            stack = triangle(stack) if len(stack) > 2 * self.n else stack
        return stack

    @cached_property
    def rows(self) -> Array:
        """S, or if that is tall, its triangular factor."""
        return self._stacked(block.rows() for block in self._blocks())

    @cached_property
    def null_rows(self) -> Array:
        """Rows on the scale of S, whose null space is that of the function's matrix."""
        if self.has_signed_squares:  # A = R'HR for a whitening T = R^-1, and H may be singular
            sizes = nonzero(self.lengths)
            T = reveal_rank(self.rows / sizes).whitening / sizes[:, None]
            return np.asarray(self.curvature(T)[0] @ (precise_product(self.rows, T).T @ self.rows))
        if not self.may_cancel:
            return self.rows
        return self._stacked(
            block.weighed(np.eye(self.n) if block.M is None else block.M)
            / nonzero(block.roots)[:, None]
            for block in self._blocks()
        )

    @cached_property
    def lengths(self) -> Array:
        """The column lengths of S, raised so that any noise is under NULL_LEVEL times them."""
        lengths, noise = column_lengths(self.rows), self.posed.column_noise
        return lengths if noise is None else np.hypot(lengths, np.sqrt(noise) / NULL_LEVEL)

    @cached_property
    def null_lengths(self) -> Array:
        """The same for `null_rows`."""
        if (noise := self.posed.matrix_noise) is None:
            return self.lengths
        return np.hypot(self.lengths, noise / nonzero(np.sqrt(self.posed.sizes)) / NULL_LEVEL)

    def curvature(self, T: Array) -> tuple[Array, Array]:
        """T'AT, and T'S'ST, to which its rounding errors are relative."""
        H, G = np.zeros((2, T.shape[1], T.shape[1]))
        for block in self._blocks() if T.size else ():
            B = T if block.M is None else precise_product(block.M, T)
            rows = block.roots[:, None] * B
            G += rows.T @ rows
            if not self.sign:
                H += B.T @ block.weighed(B)
        return (self.sign * G if self.sign else H / 2 + H.T / 2), G

    def noise(self, T: Array) -> Array:
        """A bound on the error that the operators' noise leaves in T'AT, for a whitening T."""
        bound = np.zeros((T.shape[1], T.shape[1]))
        if self.posed.matrix_noise is not None:
            bound += T.T @ (self.posed.matrix_noise[:, None] * T)
        if self.posed.column_noise is not None:
            bound += T.T @ (self.posed.column_noise[:, None] * T)
        return bound


Combination: TypeAlias = Sequence[tuple[float, Stacked]]  # the sum of these multiples
