# An answer's message in full.

from libc.stdio cimport snprintf

from gtrs_ext._core.options cimport MESSAGE_BYTES
from gtrs_ext._dense.types cimport DenseAnswer


cdef inline void write_message(const DenseAnswer* answer, char* out) noexcept nogil:
    if answer.allowance:
        snprintf(out, MESSAGE_BYTES,
                 "%s The gap is closed only by the rounding allowance, which is %.1e.",
                 answer.message, answer.allowance)
    else:
        snprintf(out, MESSAGE_BYTES, "%s", answer.message)
