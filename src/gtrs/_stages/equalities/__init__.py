"""Linear equalities Ex = e, as a stage around the engines. docs/equalities.md has the method."""
