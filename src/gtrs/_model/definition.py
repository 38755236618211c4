"""A quadratic as the caller posed it: a sum of terms. Its arithmetic, and its stored form."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from gtrs._model.terms import Entries, Identity, Term, scaled_term, term_of_state
from gtrs._validation.numbers import Array, as_finite, holds_complex, require_finite
from gtrs_ext._matrix.forming import written_out


class Definition(NamedTuple):
    """The sum of the terms, plus 2b'x + c. At most one term is Entries, and one Identity."""

    terms: tuple[Term, ...]
    b: Array | None
    c: float
    n: int | None  # None if there is nothing but an Identity and c
    is_complex: bool  # if so, then so is each term

    def as_complex(self) -> Definition:
        return self._replace(terms=tuple(t.as_complex() for t in self.terms), is_complex=True)

    def scaled(self, factor: float) -> Definition:
        with np.errstate(over="ignore"):
            b = None if self.b is None else factor * self.b
        terms = tuple(scaled_term(term, factor) for term in self.terms)
        return _checked(self._replace(terms=terms, b=b, c=factor * self.c))

    def plus(self, other: Definition) -> Definition:
        if self.n and other.n and self.n != other.n:
            raise ValueError(
                f"the quadratics differ in size: they have {self.n} and {other.n} variables"
            )
        if self.is_complex != other.is_complex:
            return self.as_complex().plus(other.as_complex())
        terms = list(self.terms)
        for term in other.terms:
            _include(terms, term)
        b = other.b if self.b is None else self.b if other.b is None else self.b + other.b
        n = self.n or other.n
        return _checked(Definition(tuple(terms), b, self.c + other.c, n, self.is_complex))

    def state(self) -> dict[str, Any]:
        return {**self._asdict(), "terms": [term.state() for term in self.terms]}


def _checked(definition: Definition) -> Definition:
    as_finite(definition.c, "the resulting c")
    if definition.b is not None:
        require_finite(definition.b, "the resulting b")
    return definition


def _include(terms: list[Term], new: Term) -> None:
    """Add a term to one of its own kind if no structure is lost by that, and else to the list."""
    for i, old in enumerate(terms if isinstance(new, Identity | Entries) else ()):
        if isinstance(old, Identity) and isinstance(new, Identity):
            terms[i] = Identity(as_finite(old.weight + new.weight, "the resulting A"))
            return
        if isinstance(old, Entries) and isinstance(new, Entries):
            total = written_out([old.matrix, new.matrix])
            is_sparse = all(t.is_sparse or t.matrix.is_diagonal for t in (old, new))
            is_sparse &= old.is_sparse or new.is_sparse
            terms[i] = Entries(total, is_sparse, old.is_complex, old.is_single or new.is_single)
            return
    terms.append(new)


def definition_of_state(state: dict[str, Any]) -> Definition:
    if "terms" in state:
        terms = tuple(term_of_state(term, state["is_complex"]) for term in state["terms"])
        return Definition(**{**state, "terms": terms})
    # Format 1 held one term.
    if "weight" in state:
        return Definition((Identity(state["weight"]),), None, state["c"], None, False)
    b = state.get("b")
    described = {"kind": "matrix", "A": state.get("A"), "factor": 1.0}
    if "M" in state:
        described = {**state, "kind": "squares", "weight": None, "factor": state["sign"]}
    term = term_of_state(described, holds_complex(b))
    assert not isinstance(term, Identity)
    n = term.matrix.n // (1 + term.is_complex)
    return Definition((term,), b, state.get("c", 0.0), n, term.is_complex)
