"""Pictures of a solve. They need Matplotlib, which is imported only when one is drawn."""

from gtrs._pictures import convergence, problem

__all__ = ["convergence", "problem"]
