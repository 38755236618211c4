# The random numbers of a run, and its account of the chance that they mislead it.

from libc.stdint cimport uint64_t


cdef struct Randomness:
    uint64_t state
    double failure_probability
    Py_ssize_t tests  # the randomised tests that have been charged to it


cdef inline uint64_t scramble(uint64_t z) noexcept nogil:
    """The output function of SplitMix64 (Steele, Lea and Flood, 2014)."""
    z = (z ^ (z >> 30)) * 0xBF58476D1CE4E5B9ULL
    z = (z ^ (z >> 27)) * 0x94D049BB133111EBULL
    return z ^ (z >> 31)


cdef inline uint64_t nth_random(uint64_t seed, uint64_t index) noexcept nogil:
    return scramble(seed + (index + 1) * 0x9E3779B97F4A7C15ULL)


cdef inline uint64_t next_seed(Randomness* randomness, uint64_t fingerprint) noexcept nogil:
    """A new seed for a vector that will meet the data with this fingerprint.

    With the seed alone, data that was built from an earlier answer could be orthogonal to it.
    """
    randomness.state = nth_random(randomness.state, 0)
    return scramble(randomness.state ^ fingerprint)


cdef inline double spend_probability(Randomness* randomness) noexcept nogil:
    """The failure probability for one more test: they add up to under the caller's."""
    randomness.tests += 1
    return randomness.failure_probability / (<double>randomness.tests * (randomness.tests + 1))


cdef inline void charge_earlier_tests(Randomness* randomness, Py_ssize_t tests) noexcept nogil:
    """Let this run rely on the tests of earlier ones, whose failure probability was no larger."""
    randomness.tests += tests
