"""Keeps the ranks of one call together: what one of them raises, all of them raise."""

from __future__ import annotations

import faulthandler
import pickle
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any, NamedTuple, TypeVar

from mpi4py import MPI

from gtrs.mpi._signals import hold_back_signals
from gtrs_ext._matrix.distributed import Abandoned, Exchange

T = TypeVar("T")

# A rank whose product has raised waits for the others this many seconds, and as long again as the
# call had taken. After that they must be stuck in communication that it has left out.
PATIENCE = 30.0
STANDARD_ERROR = 2


class Failure(NamedTuple):
    """A rank's exception, in a form that can always be sent."""

    is_interrupt: bool
    description: str
    pickled: bytes

    @classmethod
    def of(cls, error: BaseException) -> Failure:
        pickled = b""
        with suppress(Exception):
            pickled = pickle.dumps(error)
        return cls(not isinstance(error, Exception), f"{type(error).__name__}: {error}", pickled)

    def rebuilt(self, rank: int) -> BaseException:
        error: BaseException = RuntimeError(self.description)
        with suppress(Exception):
            error = pickle.loads(self.pickled)
        error.add_note(f"This was raised on rank {rank}.")
        return error


def as_communicator(comm: Any) -> Any:
    if comm is None:
        return MPI.COMM_WORLD
    comm = comm.tompi4py() if hasattr(comm, "tompi4py") else comm
    if not isinstance(comm, MPI.Comm):
        raise TypeError(f"comm must be an mpi4py or PETSc communicator, not {type(comm).__name__}")
    if comm == MPI.COMM_NULL or comm.Is_inter():
        raise ValueError("comm must be an intracommunicator that holds this rank")
    return comm


class Group:
    """The ranks of a communicator, for one call of `run`."""

    def __init__(self, comm: Any) -> None:
        self.comm = as_communicator(comm)
        self.rank: int = self.comm.Get_rank()
        self.exchange = Exchange(self.comm.Get_size())
        self.cleanup = ExitStack()  # runs on every rank, however the call ends
        self.started = time.monotonic()

    def run(self, work: Callable[[], T]) -> T:
        """Every rank returns what its `work` did, or every rank raises the same exception."""
        with self.cleanup:
            # What a handler raises must not cut a product short, before it has communicated.
            hold_back_signals(self.exchange.fail, self.cleanup)
            self.comm = self.comm.Dup()  # our messages must never meet the caller's
            self.cleanup.callback(self.comm.Free)
            self.exchange.connect(self.comm.Allgather)
            try:
                result = work()
            except ValueError as error:  # the engine's verdict on sums that every rank has
                self.exchange.fail(error)
            except BaseException as error:
                self.fail_in_mid_step(error)
            self.exchange.share_news()
            if self.exchange.has_failed:
                raise self._first_error()
        if self.exchange.error is not None:  # a signal that came after the last message
            raise self.exchange.error
        return result

    @contextmanager
    def together(self, may_communicate: bool = False) -> Iterator[None]:
        """A block of each rank's own work. If it raises on any, all raise Abandoned after it."""
        if not self.exchange.has_failed:
            try:
                yield
            except BaseException as error:
                (self.fail_in_mid_step if may_communicate else self.exchange.fail)(error)
            self.exchange.share_news()
        if self.exchange.has_failed:
            raise Abandoned

    def gather(self, value: T) -> list[T]:
        """Every rank's value, in rank order."""
        self.exchange.share_news()  # where a rank that has left the engine is waiting
        if self.exchange.has_failed:
            raise Abandoned
        values: list[T] = self.comm.allgather(value)
        return values

    def fail_in_mid_step(self, error: BaseException) -> None:
        """For an error that may leave the others waiting for this rank in the caller's own code.

        No message can reach them there, so then only the end of the job frees them. The timer is
        faulthandler's, since it needs no GIL, and PETSc keeps that while it waits.
        """
        if self.exchange.has_failed or self.exchange.error is not None:
            return
        self.exchange.fail(error)
        if self.comm.Get_size() > 1:
            patience = PATIENCE + time.monotonic() - self.started
            faulthandler.dump_traceback_later(patience, exit=True, file=STANDARD_ERROR)
            self.cleanup.callback(faulthandler.cancel_dump_traceback_later)
            sys.stderr.write(
                f"gtrs.mpi: rank {self.rank} raised {error!r}. It exits unless the other ranks "
                f"answer within {patience:.0f} s.\n"
            )
            sys.stderr.flush()

    def _first_error(self) -> BaseException:
        """That of the lowest rank that has one; but Ctrl-C and SystemExit come before others."""
        own = self.exchange.error
        failures = self.comm.allgather(None if own is None else Failure.of(own))
        failed = [rank for rank, failure in enumerate(failures) if failure is not None]
        rank = min(failed, key=lambda rank: not failures[rank].is_interrupt)
        if own is not None and failures[rank].description == failures[self.rank].description:
            return own
        error: BaseException = failures[rank].rebuilt(rank)
        error.__context__ = own
        return error
