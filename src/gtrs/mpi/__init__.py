"""`gtrs.solve` for one problem whose vectors are spread over the ranks of an MPI communicator."""

from gtrs._names import publish as _publish

try:
    from gtrs.mpi._solve import solve
except ModuleNotFoundError as _error:
    if _error.name != "mpi4py":
        raise
    raise ImportError(
        "gtrs.mpi needs mpi4py and an MPI library: pip install mpi4py mpich"
    ) from _error

__all__ = ["solve"]

_publish(__name__)
