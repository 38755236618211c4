"""Pictures of a solve. They need Matplotlib, which is imported only when one is drawn."""

from gtrs._names import publish as _publish
from gtrs.plot._pictures import convergence, problem

__all__ = ["convergence", "problem"]

_publish(__name__)
