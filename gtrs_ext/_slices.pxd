from gtrs_ext._products cimport Layout


cdef object add_slices(Layout* A, int threads)
