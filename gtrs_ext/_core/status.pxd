# How a run ends. Only _gate/rule.pxd gives the first three, which are the claims.

cdef enum Status:  # the values are part of api.pxd
    OPTIMAL = 0
    INFEASIBLE = 1
    UNBOUNDED = 2
    ITERATION_LIMIT = 3
    TIME_LIMIT = 4
    STOPPED = 5
    STALLED = 6
    INVALID = 7
