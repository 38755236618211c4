from gtrs_ext._core.arena cimport Arena
from gtrs_ext._dense.problem cimport ScaledProblem


cdef struct Eigensystem:  # rows W with WMW' = diag(values), ascending; noise is made exactly 0
    Py_ssize_t count
    double* rows  # NULL stands for the identity
    double* values
    Py_ssize_t negative  # the number of negative values, so the index of the first null row
    Py_ssize_t nullity  # the null rows are orthonormal, and orthogonal to the others
    double norm  # of the terms of M, in the scale of the values
    double spread  # norm / the least nonzero |value|: it multiplies the errors of the null rows


cdef struct Frame:  # coordinates y, with x = W'y, in which q1 is diagonal
    Eigensystem A1
    double* b1


# These take the arrays of their result from `spare`, and are false if an eigensolver fails.
# A value under `fraction` of the norm is noise.
# M = weight0 A0 + weight1 A1:
cdef bint decompose(const ScaledProblem* p, double weight0, double weight1, double fraction,
                    Eigensystem* out, Arena* spare) noexcept nogil
# M = A on the span of k orthonormal rows:
cdef bint restrict(const ScaledProblem* p, const double* A, Py_ssize_t k, const double* rows,
                   double fraction, Eigensystem* out, Arena* spare) noexcept nogil
cdef bint find_frame(const ScaledProblem* p, Frame* frame, Arena* spare) noexcept nogil

# x -= M^+ g
cdef void subtract_solution(Py_ssize_t n, const Eigensystem* M, const double* g,
                            double* x) noexcept nogil
# out = the projection of g on the null rows. Returns its length.
cdef double null_part(Py_ssize_t n, const Eigensystem* M, const double* g,
                      double* out) noexcept nogil
# Refines x until A1 x + b = 0 on the range of A1, for b = b1 or NULL.
cdef void refine_stationary(const ScaledProblem* p, const Eigensystem* A1, const double* b,
                            double* x, Arena spare) noexcept nogil


cdef inline double* null_rows(Py_ssize_t n, const Eigensystem* M) noexcept nogil:
    return M.rows + M.negative * n
