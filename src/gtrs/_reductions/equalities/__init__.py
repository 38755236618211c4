"""Linear equalities Ex = e, as reductions. docs/routes.md has the method."""
