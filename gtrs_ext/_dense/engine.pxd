from gtrs_ext._dense.types cimport Coefficients, DenseAnswer, DenseOptions, DenseProblem


# A workspace serves every n up to its capacity. NULL if memory runs out.
cdef void* new_workspace(Py_ssize_t capacity, bint diagonal) noexcept nogil
cdef void free_workspace(void* workspace) noexcept nogil

# `direction` may be NULL, and no ray is then sought. The multiplier is NaN for an unbounded
# problem, and infinite when the bound is the extreme of q1, where no finite one need exist.
cdef void solve_dense(void* workspace, const DenseProblem* problem, const DenseOptions* options,
                      double* x, double* direction, DenseAnswer* answer) noexcept nogil
