"""The subspace engine on sliced vectors, with threads for ranks, so that it needs no MPI.

A sum, maximum or size that the engine took from its own slice alone would differ between the ranks,
and most of all on an empty one. They would then fall out of step, or end with different bits.
"""

import math
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from support.sliced_problems import CASES, SPLITS, N, check, rows_of

from gtrs._model.result import result_of
from gtrs_ext._core.control import Control
from gtrs_ext._gate.gate import Gate
from gtrs_ext._matrix.distributed import OUT_OF_STEP, DistributedOperator, Exchange
from gtrs_ext._matrix.form import Form
from gtrs_ext._subspace.solver import SubspaceSolver


class Threads:
    """An allgather among threads, each of which says what it is gathering."""

    def __init__(self, count):
        self.count, self.offered, self.gathered = count, [None] * count, None
        self.purposes = set()
        self.barrier = threading.Barrier(count, self._collect, timeout=60)

    def _collect(self):
        """An error here breaks the barrier, and so ends every thread."""
        purposes, arrays = zip(*self.offered, strict=True)
        self.purposes = set(purposes)
        assert len(self.purposes) == 1
        self.gathered = np.concatenate(arrays)

    def allgather(self, rank, purpose, array):
        self.offered[rank] = purpose, array.copy()
        self.barrier.wait()
        return self.gathered

    def run(self, work):
        def on_rank(rank):
            exchange = Exchange(self.count)
            exchange.connect(lambda sent, out: np.copyto(out, self.allgather(rank, "sum", sent)))
            try:
                return work(rank, exchange)
            finally:
                self.allgather(rank, "end", np.zeros(0))

        with ThreadPoolExecutor(self.count) as pool:
            futures = [pool.submit(on_rank, rank) for rank in range(self.count)]
        assert self.purposes == {"end"}, "the ranks fell out of step"
        return [future.result() for future in futures]


def solve_sliced(case, lengths):
    threads = Threads(len(lengths))

    def solve(rank, exchange):
        rows = rows_of(lengths, rank)
        exchange.place_slice(rows.start, N)

        def operator(A, name):
            block = A[rows]

            def product(v):
                return block @ threads.allgather(rank, name, v)

            return DistributedOperator(exchange, lengths[rank], product, exchange.fail, name)

        q0, q1 = (
            Form(operator(A, name), b[rows], c)
            for name, (A, b, c) in (("A0", case.terms0), ("A1", case.terms1))
        )
        P = None if case.preconditioner is None else operator(case.preconditioner, "P")
        control = Control()
        SubspaceSolver(q0, q1).solve(case.lb, case.ub, control, None, P)
        control.route = ("subspace",)
        Gate(q0, q1).decide(case.lb, case.ub, control)
        assert exchange.error is None
        return result_of(control, False)

    return threads.run(solve)


@pytest.mark.parametrize("name", CASES)
def test_all_ranks_take_the_same_branches_to_the_right_answer(name):
    check(CASES[name], solve_sliced(CASES[name], SPLITS[3][1]))


@pytest.mark.parametrize("name", CASES)
def test_empty_ranks_change_no_bit(name):
    (alone,) = solve_sliced(CASES[name], (N,))
    before, holder = solve_sliced(CASES[name], (0, N))
    assert before.history.tobytes() == holder.history.tobytes() == alone.history.tobytes()
    assert np.array_equal(holder.x, alone.x)


def test_random_vectors_do_not_depend_on_the_slices():
    def probes(lengths):
        def probe(rank, exchange):
            seen = []
            exchange.place_slice(rows_of(lengths, rank).start, N)
            A = DistributedOperator(
                exchange, lengths[rank], lambda v: seen.append(v) or 3 * v, exchange.fail, "A"
            )
            assert math.isclose(A.norm, 3)
            return seen[0]

        return np.concatenate(Threads(len(lengths)).run(probe))

    assert np.array_equal(probes((N,)), probes(SPLITS[3][0]))


def test_ranks_that_are_at_different_sums_all_fail():
    def diverge(rank, exchange):
        if rank == 0:
            exchange.share_news()
        else:
            DistributedOperator(exchange, 0, lambda v: v, exchange.fail, "A")
        return exchange.has_failed, str(exchange.error)

    assert Threads(2).run(diverge) == [(True, OUT_OF_STEP)] * 2
