from gtrs_ext._core.arena cimport Arena
from gtrs_ext._dense.seminormal cimport Point, Task


cdef Py_ssize_t elimination_room(const Task* task) noexcept nogil
# Solves a task with rows, whose `inverse` it fills in. A0 and A1 are the full expanded matrices,
# and `workspace` is the dense engine's. False if it has nothing to report.
cdef bint solve_eliminated(Task* task, const double* A0, const double* A1, void* workspace,
                           Point* point, Arena spare) except -1 nogil
