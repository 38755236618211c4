from gtrs_ext._core.evidence cimport Findings
from gtrs_ext._gate.rule cimport Verdict


# Into MESSAGE_BYTES of room. The caller's q0 is `unit` times the one that was judged.
cdef void write_message(Verdict verdict, const Findings* found, bint has_ray, double unit,
                        char* out) noexcept nogil
