from gtrs_ext._krylov.lanczos cimport Lanczos


cdef struct RitzGoal:
    # The error that is allowed is the larger of absolute + of_norm |A| and share |theta - level|.
    double absolute
    double of_norm
    double share
    double level
    # A Ritz value that has stopped moving also passes, if a gap to the next eigenvalue of this
    # share of |A| would make it accurate. 0 never lets it pass, and infinity always does.
    double assumed_gap
    double stride  # the steps between two looks at it, as a share of those so far


cdef int converge(Lanczos run, bint highest, RitzGoal goal, Py_ssize_t limit) except -1 nogil
