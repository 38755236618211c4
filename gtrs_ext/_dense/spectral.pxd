from gtrs_ext._core.arena cimport Arena
from gtrs_ext._dense.seminormal cimport Point, Rows, Task
from gtrs_ext._linalg.products cimport Layout


cdef struct Diagonals:  # V A0 V' = diag(base) and V A1 V' = diag(values), but for rounding
    Layout basis  # V
    bint has_basis  # otherwise it is I
    const double* base
    const double* values
    double low  # between these two multipliers, V A(gamma) V' is clear of its errors
    double high
    double start  # a multiplier to search from
    Rows rows  # without their right-hand side


cdef class Spectral:
    cdef Diagonals pair
    cdef object arrays


cdef Py_ssize_t spectral_room(const Task* task) noexcept nogil
# Solves a task that has the pair's matrices and rows. False if it has nothing to report.
# b0 and b1 are the expanded linear terms, and c1 is q1(0).
cdef bint solve_spectral(const Diagonals* pair, const Task* task, const double* b0,
                         const double* b1, double c1, Point* point, Arena spare) except -1 nogil
