"""The convex hull of the epigraph."""
