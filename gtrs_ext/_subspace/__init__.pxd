# The default engine for large problems.
