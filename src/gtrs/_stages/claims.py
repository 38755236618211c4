"""What the stages share about a claim: its rounding allowance, and what its message tells."""

import sys

from gtrs_ext._dense.conclusion import BY_ALLOWANCE, NOT_ATTAINED

EPS = sys.float_info.epsilon
ROUNDING = 64 * EPS  # of the terms of a sum: what a claim allows for


def is_attained(message: str) -> bool:
    """For the message of the dense engine's `optimal`."""
    return not message.startswith(NOT_ATTAINED)


def closed_by_allowance(allowance: float) -> str:
    """The message of a gap that rtol and atol alone would leave open."""
    return BY_ALLOWANCE.lstrip() % allowance


def without_allowance(message: str) -> str:
    """The message of an inner solve, whose gap is not the caller's."""
    return message.partition(" The gap")[0]
