# Matrices and quadratic functions as the engines see them.
