"""The engine for small sums of squares; docs/routes.md describes the method."""
