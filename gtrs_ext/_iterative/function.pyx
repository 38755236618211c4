"""Evaluates one quadratic in the form that it was posed in, and measures the rounding in that.

The terms of x'Ax + 2b'x + c are |x|'|A||x| + 2|b|'|x| + |c|. Those of |Mx - y|^2 are
s (|Mx - y| + 64 eps s), with s the length of |M||x| + |y|.
"""

cimport cython
from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, fabs, sqrt
from libc.string cimport memset

from gtrs_ext._core.tolerances cimport rounding_level
from gtrs_ext._core.sums cimport Sum, accumulate, accumulate_product
from gtrs_ext._linalg.products cimport OPAQUE, useful_threads
from gtrs_ext._linalg.rows cimport multiply_magnitudes, multiply_precisely
from gtrs_ext._linalg.vectors cimport abs_dot, combine, combine_dot, dot, entries
from gtrs_ext._matrix.gram cimport Gram, Misfit


cdef inline double terms_of(double square, double data_square, double coarseness) noexcept nogil:
    cdef double size = coarseness * sqrt(data_square)
    return size * (sqrt(square) + rounding_level(size))


@cython.final
cdef class Function:
    """Each `scratch` is a vector that the method may overwrite."""

    def __cinit__(self, Pencil pencil not None, Form form not None, Matrix A not None):
        """A is the pencil's private copy of the form's matrix."""
        cdef Form rest = form.rest if form.squares else form
        self.pencil, self.form = pencil, form
        self.squares = [(<Gram>gram).private() for gram in form.squares]
        self.explicit = all([(<Gram>gram).M.layout.kind != OPAQUE for gram in form.squares])
        if rest is not None:
            self.A = A if rest is form else rest.A.private()
            self.b, self.c = entries(rest.b), rest.c
            self.explicit &= self.A.layout.kind != OPAQUE

    cdef int multiply(self, const double* x, double* out) except -1 nogil:
        """The product for `expanded_part`."""
        if self.A is None:
            memset(out, 0, self.pencil.space.n * sizeof(double))
            return 0
        return self.A.apply(x, out, useful_threads(self.A.work, self.pencil.threads))

    cdef Evaluation expanded_part(self, const double* x, double square, double* g) noexcept nogil:
        """Turns g from Ax into Ax + b. `square` is |x|^2."""
        cdef Space space = self.pencil.space
        if self.A is None:
            return Evaluation(0, 0, 0, 0, 0, 0, ROUGH)
        cdef double coarseness = self.A.coarseness
        cdef double terms = (coarseness * abs_dot(space, x, g) + 2 * abs_dot(space, x, self.b)
                             + fabs(self.c))
        cdef double value = combine_dot(space, 1, g, 1, self.b, g, x) + dot(space, x, self.b)
        return Evaluation(value + self.c, terms, terms, terms + coarseness * self.A.norm * square,
                          0, terms, ROUGH)

    cdef int add_squares(self, const double* x, double square, bint precise, double* g,
                         Evaluation* at, double* scratch) except -1:
        """Complete the evaluation and the gradient of the expanded part."""
        cdef Gram gram
        cdef Misfit misfit
        cdef double size, terms
        if not self.tuned and self.pencil.storage is not self.pencil.first_storage:
            self.tuned = True  # share the layouts that the pencil has made
            unformed = [(<Gram>part).M for part in self.form.A.parts() if isinstance(part, Gram)]
            self.squares = [gram.tuned(self.pencil.threads) if gram.M in unformed else gram
                            for gram in self.squares]
        for gram in self.squares:
            with nogil:
                gram.evaluate(x, False, precise, scratch, &misfit,
                              useful_threads(gram.work, self.pencil.threads))
                combine(self.pencil.space, 1, g, 1, scratch, g)
            # s <= |Mx - y| + 2 |M|_F |x|
            size = sqrt(misfit.square) + 2 * sqrt(gram.n * gram.norm * square)
            terms = terms_of(misfit.square, misfit.square, gram.coarseness)
            at.value += misfit.value
            at.misfit += misfit.square
            at.terms += terms
            at.noise += terms
            at.ceiling += terms_of(misfit.square, size * size, gram.coarseness)
            if gram.lowest < 0 < gram.highest:
                at.ceiling = INFINITY
        return 0

    cdef double magnitude(self, const double* x, const double* shaken,
                          double* scratch) except? -1 nogil:
        """|x|'|A||x|. For an operator, |x|'|A shaken| or the diagonal's part: no larger."""
        cdef double on_diagonal = 0
        cdef Py_ssize_t i
        if self.A.layout.kind == OPAQUE:
            self.multiply(shaken, scratch)
            for i in range(self.A.n if self.A.diagonal else 0):
                on_diagonal += fabs(self.A.diagonal[i] * x[i] * x[i])
        else:
            multiply_magnitudes(&self.A.layout, x, scratch)
        return self.A.coarseness * max(abs_dot(self.pencil.space, x, scratch), on_diagonal)

    cdef int tighten(self, const double* x, const double* shaken, Evaluation* at,
                     double* scratch) except -1:
        """Measure the terms, at about the cost of a product. Only an operator reads `shaken`."""
        cdef Gram gram
        cdef Misfit misfit
        cdef double data_square = 0
        if at.scrutiny != ROUGH:
            return 0
        if self.A is not None:
            at.rest_terms = max(at.rest_terms, self.magnitude(x, shaken, scratch)
                                + 2 * abs_dot(self.pencil.space, x, self.b) + fabs(self.c))
        for gram in self.squares:
            with nogil:
                gram.measure_data(x, shaken, False, &misfit, self.pencil.threads)
            data_square += misfit.data_square * gram.coarseness ** 2
        at.terms = max(at.terms, at.rest_terms + terms_of(at.misfit, data_square, 1))
        at.noise, at.scrutiny = at.terms, TIGHT
        return 0

    cdef int recompute(self, const double* x, double* g, Evaluation* at, double* scratch) except -1:
        """Evaluate again in twice the precision, after `tighten`. Operators cannot."""
        cdef Py_ssize_t n = self.pencil.space.n, i
        cdef Sum value = Sum(self.c, 0)
        cdef Evaluation again = Evaluation(0, 0, 0, 0, 0, 0, PRECISE)
        if at.scrutiny == PRECISE or not self.explicit:
            return 0
        with nogil:
            if self.A is None:
                self.multiply(x, g)
            else:  # q = x'(Ax + b) + b'x + c
                multiply_precisely(&self.A.layout, x, 1, self.b, g, scratch)
                for i in range(n):
                    accumulate_product(&value, x[i], g[i])
                    accumulate_product(&value, x[i], self.b[i])
                    value.low += x[i] * scratch[i]
        self.add_squares(x, 0, True, g, &again, scratch)
        accumulate(&value, again.value)
        at.value, at.misfit, at.scrutiny = value.high + value.low, again.misfit, PRECISE
        # x itself is still rounded.
        at.noise = min(at.terms, max(abs_dot(self.pencil.space, x, g) + fabs(at.value) + at.misfit,
                                     DBL_EPSILON * n * at.terms))
        return 0

    cdef int add_slope_terms(self, double weight, const double* x, double* out,
                             double* scratch) except -1 nogil:
        """out += |weight| (|A||x| + |b|) for the expanded part; an operator counts by its norm."""
        cdef Py_ssize_t i, n = self.pencil.space.n
        if self.A is None:
            return 0
        if self.A.layout.kind == OPAQUE:
            combine(self.pencil.space, self.A.norm, x, 0, x, scratch)
        else:
            multiply_magnitudes(&self.A.layout, x, scratch)
        for i in range(n):
            out[i] += fabs(weight) * self.A.coarseness * (fabs(scratch[i]) + fabs(self.b[i]))
        return 0

    cdef int curve(self, const double* d, double* image, double* curvature, double* error,
                   double* scratch) except -1:
        """image = A d and d'Ad from the posed form, and the size of a d'Ad that rounding explains.

        `scratch` has room for two vectors here.
        """
        cdef Space space = self.pencil.space
        cdef double* shaken = scratch + space.n
        cdef Gram gram
        cdef Misfit misfit
        self.pencil.shake(d, shaken)
        self.multiply(d, image)
        curvature[0] = dot(space, d, image)
        error[0] = 0 if self.A is None else rounding_level(self.magnitude(d, shaken, scratch))
        for gram in self.squares:
            gram.evaluate(d, True, False, scratch, &misfit, self.pencil.threads)
            gram.measure_data(d, shaken, True, &misfit, self.pencil.threads)
            combine(space, 1, image, 1, scratch, image)
            curvature[0] += misfit.value
            error[0] += rounding_level(terms_of(misfit.square, misfit.data_square, gram.coarseness))
        return 0
