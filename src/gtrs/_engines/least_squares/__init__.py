"""The engine for small sums of squares; docs/least-squares.md describes the method."""
