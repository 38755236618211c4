"""Bounds on x and linear inequalities, as one loop around the solver for problems without them."""
