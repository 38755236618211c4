"""The drivers of the paper's algorithm."""
