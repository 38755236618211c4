from gtrs_ext._core.tolerances cimport Tolerance
from gtrs_ext._gate.rule cimport Verdict
from gtrs_ext._dense.types cimport Coefficients, DenseAnswer, DenseOptions, DenseProblem


# A workspace serves every n up to its capacity. NULL if memory runs out.
cdef void* new_workspace(Py_ssize_t capacity, bint diagonal) noexcept nogil
cdef void free_workspace(void* workspace) noexcept nogil

# `direction` may be NULL, and no ray or second minimiser is then sought. The multiplier is NaN for
# an unbounded problem, and infinite when the bound is the extreme of q1.
cdef void solve_dense(void* workspace, const DenseProblem* problem, const DenseOptions* options,
                      double* x, double* direction, DenseAnswer* answer) noexcept nogil
# The gate's verdict on an answer, for a caller who holds bare pointers.
cdef Verdict judge_answer(const DenseProblem* problem, Tolerance tolerance,
                          DenseAnswer* answer) noexcept nogil
