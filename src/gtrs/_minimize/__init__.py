"""The method for `scipy.optimize.minimize`."""

from gtrs._minimize.method import trust_region

__all__ = ["trust_region"]
