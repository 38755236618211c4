"""Operators on vectors that are spread over ranks, and the messages that join the ranks.

Every rank gathers every rank's part of a sum and adds them in rank order, so all get the same bits
and take the same branches. What one rank alone knows, such as an error or the time, travels in the
same message, and nobody acts on it before it has. All messages have one length, so that a rank
that leaves the engine still meets the others in their next sum. Nothing here depends on MPI.
"""

import numpy as np

cimport cython
from libc.math cimport INFINITY, isfinite, isnan
from libc.string cimport memcpy, memset

from gtrs_ext._core.clock cimport seconds
from gtrs_ext._core.sums cimport Sum, accumulate
from gtrs_ext._linalg.vectors cimport SUM, Ranks, Reduction, entries
from gtrs_ext._matrix.matrix cimport Matrix
from gtrs_ext._matrix.operators cimport Probed, assumed_work, call_product


cdef enum:
    CAPACITY = 24  # values in a message: enough for a sweep of the subspace engine's basis

cdef enum News:  # flags
    FAILED = 1
    OUT_OF_TIME = 2
    STOP_ASKED = 4


cdef struct Message:
    double news
    double count  # these two show whether the ranks are at the same reduction
    double how
    double values[CAPACITY]


OUT_OF_STEP = ("The ranks took different branches. They must run the same build of gtrs on the "
               "same kind of processor, so that they round alike.")


class Abandoned(Exception):
    """Some rank has failed, and every rank knows it."""


cdef double sum_at(const Message* messages, int ranks, int i) noexcept nogil:
    """Sum in twice the precision, so that the error does not grow with the number of ranks."""
    cdef Sum total = Sum(0, 0)
    cdef int rank
    for rank in range(ranks):
        accumulate(&total, messages[rank].values[i])
    return total.high + total.low if isfinite(total.high) else total.high


cdef double maximum_at(const Message* messages, int ranks, int i) noexcept nogil:
    cdef double top = -INFINITY
    cdef int rank
    for rank in range(ranks):
        if messages[rank].values[i] > top or isnan(messages[rank].values[i]):
            top = messages[rank].values[i]
    return top


cdef void reduce(void* exchange, double* values, int count, Reduction how) noexcept nogil:
    cdef int first = 0
    with gil:
        while first < count:
            (<Exchange>exchange).reduce(values + first, min(count - first, <int>CAPACITY), how)
            first += CAPACITY


@cython.final
cdef class Exchange:
    """One rank's end of the messages of one solve, among `count` ranks.

    Once `has_failed`, no more are sent: sums are wrong, and the next product raises Abandoned.
    """

    cdef Ranks ranks
    cdef int count
    cdef object gather, sent, received, on_time_limit
    cdef double deadline
    cdef int own_news, shared_news
    cdef readonly object error  # the first on this rank, or None

    def __cinit__(self, int count):
        cdef Py_ssize_t length = sizeof(Message) // sizeof(double)
        self.count, self.sent, self.received = count, np.zeros(length), np.zeros(count * length)
        self.ranks.context, self.ranks.reduce, self.deadline = <void*>self, reduce, INFINITY

    def connect(self, gather):
        """`gather(sent, received)` writes every rank's `sent` into `received`, in rank order."""
        self.gather = gather

    def place_slice(self, Py_ssize_t offset, Py_ssize_t size):
        """This rank's slice starts at `offset`, in vectors of this whole size."""
        self.ranks.offset, self.ranks.size = offset, size

    def limit_time(self, double time_left, on_time_limit):
        """`on_time_limit()` is called on every rank, in the same sums, once any has run out."""
        self.deadline, self.on_time_limit = seconds() + time_left, on_time_limit

    def fail(self, error):
        """Tell the others in the next message. Once they know, further errors are mere effects."""
        if self.error is None and not self.has_failed:
            self.error = error
            self.own_news |= FAILED

    def ask_to_stop(self):
        self.own_news |= STOP_ASKED

    @property
    def has_failed(self):
        return self.shared_news & FAILED != 0

    @property
    def is_asked_to_stop(self):
        return self.shared_news & STOP_ASKED != 0

    def share_news(self):
        """Send a message with no values."""
        cdef double nothing = 0
        self.reduce(&nothing, 0, SUM)

    cdef void reduce(self, double* values, int count, Reduction how) noexcept:
        try:
            if not self.shared_news & FAILED:
                self.send_and_reduce(values, count, how)
        except BaseException as error:
            self.fail(error)
            self.shared_news |= FAILED

    cdef int send_and_reduce(self, double* values, int count, Reduction how) except -1:
        cdef Message* own = <Message*>entries(self.sent)
        cdef const Message* messages = <Message*>entries(self.received)
        cdef bint in_step = True
        cdef int rank, i
        if seconds() >= self.deadline:
            self.own_news |= OUT_OF_TIME
        own.news, own.count, own.how = self.own_news, count, <int>how
        memcpy(own.values, values, count * sizeof(double))
        self.gather(self.sent, self.received)
        for rank in range(self.count):
            self.shared_news |= <int>messages[rank].news
            in_step &= messages[rank].count == own.count and messages[rank].how == own.how
        if self.shared_news & FAILED:
            return 0
        if not in_step:
            raise RuntimeError(OUT_OF_STEP)
        for i in range(count):
            values[i] = (sum_at(messages, self.count, i) if how == SUM
                         else maximum_at(messages, self.count, i))
        if self.shared_news & OUT_OF_TIME and self.on_time_limit is not None:
            self.on_time_limit()
        return 0


@cython.final
cdef class DistributedOperator(Probed):
    """`product` maps this rank's n entries of v to those of A v. All ranks call it together.

    If it raises, `on_error(error)` must make the exchange fail. The product then counts as zeros,
    and this rank goes on to the next sum, since the others may need it in a product before that.
    """

    cdef Exchange exchange
    cdef object product, on_error
    cdef str name

    def __init__(self, Exchange exchange not None, Py_ssize_t n, product, on_error, str name,
                 double coarseness=1, Matrix like=None):
        self.exchange, self.ranks, self.n, self.work = exchange, &exchange.ranks, n, assumed_work(n)
        self.product, self.on_error, self.name = product, on_error, name
        self.coarseness = coarseness
        self.measure(name, like)

    cdef Matrix private(self):
        return DistributedOperator(self.exchange, self.n, self.product, self.on_error, self.name, 1,
                                   self)

    cdef int apply(self, const double* v, double* out, int threads) except -1 nogil:
        with gil:
            if self.exchange.shared_news & FAILED:
                raise Abandoned()
            try:
                call_product(self.product, self.name, v, self.n, out, self.n)
            except BaseException as error:
                memset(out, 0, self.n * sizeof(double))
                self.on_error(error)
        return 0
