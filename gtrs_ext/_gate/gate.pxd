from cpython.object cimport PyObject

from gtrs_ext._core.control cimport Control
from gtrs_ext._core.evidence cimport Evidence, Findings, Reading
from gtrs_ext._gate.posed cimport Posed, PosedValue
from gtrs_ext._gate.rule cimport Standard, Verdict, constants_of
from gtrs_ext._matrix.form cimport Form
from gtrs_ext._matrix.maps cimport ExplicitMap


cdef class Gate:
    cdef Form q0, q1
    cdef ExplicitMap E  # the linear equalities Ex = e; or None
    cdef object e
    cdef Posed posed0, posed1  # made when a point first has to be read
    cdef double lb, ub  # these three belong to the evidence that is being judged
    cdef Control control

    cpdef bint decide(self, double lb, double ub, Control control) except -1
    cdef Verdict weigh(self, const Findings* found, Reading* reading) except *
    cdef int withdraw(self, Verdict verdict) except -1
    cdef tuple values_at(self, x, bint homogeneous=*)
    cdef int read_point(self, Evidence evidence) except -1
    cdef int read_witness(self, Evidence evidence) except -1
    cdef int check_ray(self, Evidence evidence) except -1
    cdef int check_other(self, Evidence evidence) except -1
    cdef tuple row_residuals(self, x)
    cdef bint is_on_rows(self, x, bint homogeneous=*) except -1
    cdef bint is_stationary(self, PosedValue at0, PosedValue at1, double weight0, double weight1,
                            nu, double slack) except -1
    cdef bint is_even(self) except -1


cdef extern from "Python.h":
    Py_ssize_t PyTuple_GET_SIZE(PyObject* items) nogil  # unlike len, it needs no GIL


cdef inline Standard standard_of(Form q0, Form q1, double lb, double ub,
                                 Control control) noexcept nogil:
    cdef bint is_misfit = q1.rest is None and PyTuple_GET_SIZE(<PyObject*>q1.squares) > 0
    return Standard(control.tolerance(), q0.c, constants_of(q1.c, lb, ub), q0.A.coarseness,
                    q1.A.coarseness, constants_of(0, lb, ub) * is_misfit)


cpdef double tolerated_gap(Control control, Form q0, double fun) noexcept
cpdef object present_minimum(Control control, PosedValue at0, PosedValue at1, double lb, double ub,
                             double gamma, double gap, double noise=*)
