"""Linear equalities Ex = e, as reductions. docs/equalities.md has the method."""
