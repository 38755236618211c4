"""Recognises an exactly symmetric CSR matrix while it is copied, without a random access.

Looking up each entry's mirror image misses the cache twice. Instead each entry is hashed to 64
bits with its unordered pair of indices, and the hashes of the two triangles are summed. A
symmetric matrix always gives equal sums. Any other does so by a chance of the order of 2^-64, which
is over keys drawn at import, so that it is no greater for any particular matrix.
"""

import os

from libc.math cimport fabs
from libc.stdint cimport int32_t, uint32_t, uint64_t
from libc.string cimport memcpy

from gtrs_ext._linalg.products cimport CSR32


cdef uint64_t ADDED_KEY = int.from_bytes(os.urandom(8), "little")
cdef uint64_t ODD_KEY = int.from_bytes(os.urandom(8), "little") | 1


cdef inline uint64_t entry_hash(uint32_t low, uint32_t high, uint64_t value) noexcept nogil:
    """The keyed position and the value's bits, through the mixer of SplitMix64."""
    cdef uint64_t z = ((<uint64_t>low << 32 | high) + ADDED_KEY) * ODD_KEY
    z = (z ^ (z >> 32)) + value
    z = (z ^ (z >> 30)) * 0xBF58476D1CE4E5B9ULL
    z = (z ^ (z >> 27)) * 0x94D049BB133111EBULL
    return z ^ (z >> 31)


cdef bint copy_if_symmetric(const double* source, const Layout* A, double* diagonal,
                            double* radius) noexcept nogil:
    """Copy the entries into A, whose indices are unchecked, and fill in Gershgorin's discs.

    False, with all three spoilt, unless A is sound CSR32 with sorted rows and symmetric to the bit.
    """
    if A.kind != CSR32:
        return False
    cdef const int32_t* indptr = <const int32_t*>A.indptr
    cdef const int32_t* indices = <const int32_t*>A.indices
    cdef double* data = <double*>A.data
    cdef Py_ssize_t k = 0, end, stored = indptr[A.rows]
    cdef int32_t row, column, previous
    cdef uint64_t bits, difference = 0
    cdef double value, centre, spread
    if indptr[0] != 0:
        return False
    for row in range(A.rows):
        end, previous, centre, spread = indptr[row + 1], -1, 0, 0
        if end < k or end > stored:
            return False
        while k < end and indices[k] < row:
            column, value = indices[k], source[k]
            if column <= previous:
                return False
            memcpy(&bits, &value, sizeof(double))
            difference += entry_hash(column, row, bits)
            spread += fabs(value)
            data[k], previous = value, column
            k += 1
        if k < end and indices[k] == row:
            data[k] = centre = source[k]
            k += 1
        previous = row
        while k < end:
            column, value = indices[k], source[k]
            if column <= previous:
                return False
            memcpy(&bits, &value, sizeof(double))
            difference -= entry_hash(row, column, bits)
            spread += fabs(value)
            data[k], previous = value, column
            k += 1
        if previous >= A.rows:
            return False
        diagonal[row], radius[row] = centre, spread
    return difference == 0
