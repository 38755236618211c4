"""Evenly spaced iterations of a run, in a fixed amount of memory."""

import numpy as np

cimport cython
cimport numpy as cnp

cnp.import_array()

cdef enum:
    CAPACITY = 512  # when the rows are full, every other one is dropped

cdef object empty = np.empty
cdef object DTYPE = np.dtype([
    ("nit", "i8"), ("nmatvec", "i8"), ("fun", "f8"), ("lower_bound", "f8"), ("multiplier", "f8"),
    ("violation", "f8"), ("residual", "f8")])


@cython.final
cdef class History:
    cdef int allocate(self) except -1:
        self.array, self.stride = empty(CAPACITY, DTYPE), 1
        self.rows = <Row*>cnp.PyArray_DATA(self.array)
        return 0

    cdef int add(self, Row row) except -1 nogil:
        cdef Py_ssize_t i
        if self.rows == NULL:
            with gil:
                self.allocate()
        if (row.nit - 1) % self.stride == 0:
            self.rows[self.count] = row
            self.count += 1
        if self.count == CAPACITY:
            self.count, self.stride = CAPACITY // 2, 2 * self.stride
            for i in range(self.count):
                self.rows[i] = self.rows[2 * i]
        return 0

    cdef object ending_with(self, Row last):
        """A structured array of the rows, with `last` in place of any of the same iteration."""
        cdef Py_ssize_t count = self.count, i
        if count > 0 and self.rows[count - 1].nit == last.nit:
            count -= 1
        result = empty(count + 1, DTYPE)
        cdef Row* target = <Row*>cnp.PyArray_DATA(result)
        for i in range(count):
            target[i] = self.rows[i]
        target[count] = last
        return result
