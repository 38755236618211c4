# `blas_int` is the type of every integer that goes to SciPy's BLAS and LAPACK. It has 64 bits in an
# ILP64 build of SciPy, so a workspace must allow a whole double for each.
#
# SciPy names this type only from 1.18 on. So setup.py writes the file below, for the SciPy at hand.

from scipy_integer cimport blas_int  # no-cython-lint: other modules cimport it from here
