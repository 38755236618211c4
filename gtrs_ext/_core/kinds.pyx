"""The kinds of evidence, and the causes that Python code gives or reads: see evidence.pxd."""

from enum import IntEnum

cimport gtrs_ext._core.evidence as evidence


class Kind(IntEnum):
    NOTHING = evidence.NOTHING
    MINIMUM = evidence.MINIMUM
    INFIMUM = evidence.INFIMUM
    RAY = evidence.RAY
    CURVE = evidence.CURVE
    EMPTY = evidence.EMPTY


class Cause(IntEnum):
    DEGENERATE = evidence.DEGENERATE
    BOUND_NEAR_EXTREME = evidence.BOUND_NEAR_EXTREME
    CONSTRAINT_SLOPES = evidence.CONSTRAINT_SLOPES
    OBJECTIVE_SLOPES = evidence.OBJECTIVE_SLOPES
    ILL_CONDITIONED = evidence.ILL_CONDITIONED
    FACTOR_FAILED = evidence.FACTOR_FAILED
    LONG_POINT = evidence.LONG_POINT
    NOISY_OPERATOR = evidence.NOISY_OPERATOR
    UNEVEN_VARIABLES = evidence.UNEVEN_VARIABLES
    DEPENDENT_ROWS = evidence.DEPENDENT_ROWS
    OVERFLOW = evidence.OVERFLOW
    SQUARES_UNDERFLOW = evidence.SQUARES_UNDERFLOW
