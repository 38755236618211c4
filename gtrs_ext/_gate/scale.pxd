from gtrs_ext._core.evidence cimport Reading
from gtrs_ext._matrix.form cimport Form
from gtrs_ext._matrix.maps cimport ExplicitMap


# Fills in scale0 and scale1. E and e are the linear equalities, or None.
cdef int measure_scale(Form q0, Form q1, double lb, double ub, ExplicitMap E, e,
                       Reading* reading) except -1
