"""Each reduction turns a problem into simpler ones, and their evidence into its own."""
