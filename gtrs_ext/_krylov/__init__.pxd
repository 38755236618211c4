# Lanczos, its Ritz pairs, and preconditioners.
