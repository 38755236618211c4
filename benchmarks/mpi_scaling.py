"""Measures gtrs.mpi.solve on 1 and 2 ranks: python benchmarks/mpi_scaling.py [side] [most ranks].

The problem is a nonconvex quadratic on a cubic mesh, in an ellipsoid. Each rank holds a slab, and a
product exchanges one plane with each neighbour. Each row of the table is a job of its own.
MPIEXEC names another launcher.
"""

import json
import os
import subprocess
import sys
import time
import timeit
import tracemalloc
from pathlib import Path

import numpy as np
import scipy.sparse as sp

REPEATS = 2
MESSAGE_LENGTH = 27  # doubles, as in the solver's own Allgather


def slab_problem(side, comm):
    """This rank's arguments for gtrs.mpi.solve."""
    from mpi4py import MPI

    first, last = (side * rank // comm.size for rank in (comm.rank, comm.rank + 1))
    below = comm.rank - 1 if comm.rank > 0 else MPI.PROC_NULL
    above = comm.rank + 1 if comm.rank + 1 < comm.size else MPI.PROC_NULL
    line, short = (
        sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n))
        for n in (side, last - first)
    )
    plane, rows = side**2, np.arange(first * side**2, last * side**2)
    block = sp.kronsum(sp.kronsum(line, line), short) - sp.eye_array(len(rows))
    block, halos = sp.csr_array(block), np.zeros((2, plane))
    weights = 2 + np.sin(rows)

    def A0(v):
        comm.Sendrecv(v[:plane], below, recvbuf=halos[1], source=above)
        comm.Sendrecv(v[-plane:], above, recvbuf=halos[0], source=below)
        product = block @ v
        product[:plane] -= halos[0]
        product[-plane:] -= halos[1]
        return product

    return A0, np.sin(rows**1.5) / side**1.5, 0.0, lambda v: weights * v, None, -4.0


def measure(side, in_one_process):
    """On every rank of a job. The first prints the figures."""
    from mpi4py import MPI

    import gtrs.mpi

    class Counting(MPI.Intracomm):
        calls = 0

        def Dup(self):
            return Counting(super().Dup())

        def Allgather(self, sent, received):
            Counting.calls += 1
            super().Allgather(sent, received)

    comm = MPI.COMM_WORLD
    A0, b0, c0, A1, b1, c1 = slab_problem(side, comm)

    def solve(**options):
        if in_one_process:
            q0, q1 = gtrs.Quadratic(A0, b0, c0), gtrs.Quadratic(A1, np.zeros(len(b0)), c1)
            return gtrs.solve(q0, q1, workers=1)
        return gtrs.mpi.solve(A0, b0, c0, A1, b1, c1, **options)

    def calls(**options):
        Counting.calls = 0
        solve(comm=Counting(comm), **options)
        return Counting.calls

    times = []
    for _ in range(REPEATS):
        comm.Barrier()
        start = time.perf_counter()
        result = solve()
        times.append(comm.allreduce(time.perf_counter() - start, MPI.MAX))
        assert result.success, result.message
    tracemalloc.start()
    in_all = calls()
    peak = comm.allreduce(tracemalloc.get_traced_memory()[1], MPI.MAX)
    tracemalloc.stop()
    sent, received = np.zeros(MESSAGE_LENGTH), np.zeros(MESSAGE_LENGTH * comm.size)
    latency = min(timeit.repeat(lambda: comm.Allgather(sent, received), number=100)) / 100
    figures = {
        "seconds": min(times),
        "iterations": result.nit,
        "products": result.nmatvec,
        "MB a rank": peak / 1e6,
        "local vectors": peak / comm.allreduce(b0.nbytes, MPI.MAX),
        "collectives": in_all,
        "an iteration": 0 if in_one_process else (calls(maxiter=15) - calls(maxiter=5)) / 10,
        "us each": 1e6 * latency,
    }
    if comm.rank == 0:
        print(json.dumps(figures))


def main(side=48, most_ranks=2):
    beside_python = Path(sys.executable).with_name("mpiexec")
    mpiexec = os.environ.get("MPIEXEC", beside_python if beside_python.exists() else "mpiexec")
    jobs = {"gtrs.solve": (1, "serial")}
    jobs |= {f"{ranks} rank(s)": (ranks, "mpi") for ranks in range(1, most_ranks + 1)}
    print(f"{side**3:,} variables")
    for row, (name, (ranks, kind)) in enumerate(jobs.items()):
        command = [mpiexec, "-n", str(ranks), sys.executable, __file__, kind, str(side)]
        figures = json.loads(subprocess.check_output(command))
        if row == 0:
            print(" " * 10 + "".join(f"{column:>15}" for column in figures))
        print(f"{name:10}" + "".join(f"{value:15.4g}" for value in figures.values()), flush=True)


if __name__ == "__main__":
    if sys.argv[1:2] in (["serial"], ["mpi"]):
        measure(int(sys.argv[2]), sys.argv[1] == "serial")
    else:
        main(*map(int, sys.argv[1:]))
