# The exact engine for small, dense or diagonal problems, and batches of them.
