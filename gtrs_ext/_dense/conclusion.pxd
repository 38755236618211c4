from gtrs_ext._core.control cimport Control
from gtrs_ext._matrix.form cimport Form


cpdef double tolerated_gap(Control control, Form q0, double fun) noexcept
cpdef bint claim_minimiser(Control control, Form q0, x, double fun, double gamma, double gap,
                           double allowance, str message) except -1
