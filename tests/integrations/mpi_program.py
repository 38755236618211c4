"""What every rank runs for test_mpi.py. Rank 0 pickles all their outcomes, for it to judge.

mpiexec -n 3 python mpi_program.py GROUP FILE
"""

import faulthandler
import itertools
import pickle
import signal
import sys
import tempfile
import threading
from pathlib import Path

import numpy as np
from mpi4py import MPI
from scipy.sparse.linalg import LinearOperator

sys.path.insert(0, str(Path(__file__).parents[1]))

from support.sliced_problems import CASES, EYE, SPLITS, WAVE, L, N, rows_of

import gtrs.mpi

WORLD = MPI.COMM_WORLD
IS_LAST = WORLD.rank == WORLD.size - 1
LENGTHS = SPLITS[WORLD.size][0]
ROWS = rows_of(LENGTHS, WORLD.rank)


class Unpicklable(Exception):
    def __reduce__(self):
        raise TypeError("it stays here")


def function_of(A, rows=ROWS, comm=WORLD):
    block = A[rows]
    return lambda v: block @ np.concatenate(comm.allgather(v))


def arguments(name="easy", rows=ROWS, comm=WORLD):
    case = CASES[name]
    given = {"lb": case.lb, "ub": case.ub, "comm": comm}
    for i, (A, b, c) in enumerate(case[:2]):
        given |= {f"A{i}": function_of(A, rows, comm), f"b{i}": b[rows], f"c{i}": c}
    if case.preconditioner is not None:
        given["preconditioner"] = function_of(case.preconditioner, rows, comm)
    return given


def outcome(given):
    """The Result, or the exception as its type's name, text and notes."""
    try:
        return gtrs.mpi.solve(**given)
    except BaseException as error:
        return type(error).__name__, str(error), getattr(error, "__notes__", [])


def on_last(**changes):
    return changes if IS_LAST else {}


def fail(error):
    raise error


def on_call(number, function, before=lambda: None, after=lambda product: product):
    """`function`, with something done around one call of it, on the last rank alone."""
    calls = itertools.count(1)

    def disturbed(argument):
        if next(calls) != number or not IS_LAST:
            return function(argument)
        before()
        return after(function(argument))

    return disturbed


def disturbed(name, number, **how):
    given = arguments("preconditioned")
    return given | {name: on_call(number, given[name], **how)}


def press_ctrl_c():
    signal.raise_signal(signal.SIGINT)


def shifted_inverse(gamma):
    return function_of(np.linalg.inv((L + max(gamma, 1) * EYE).toarray()))


def problems():
    for lengths in SPLITS[WORLD.size]:
        for name in CASES if lengths == SPLITS[WORLD.size][-1] else ("easy", "hard"):
            yield (name, lengths), outcome(arguments(name, rows_of(lengths, WORLD.rank)))


def options():
    easy = arguments()
    yield "plain", (plain := outcome(easy))
    yield "warm", outcome(easy | {"x0": plain.x})
    yield "made", outcome(easy | {"make_preconditioner": shifted_inverse})
    yield "seeds", outcome(easy | {"rng": WORLD.rank})
    yield "threads", outcome(easy | on_last(workers=2))
    yield "maxiter", outcome(easy | {"maxiter": 500} | on_last(maxiter=3))
    yield "time_limit", outcome(easy | on_last(time_limit=0))
    stop = on_call(4, lambda result: None, lambda: fail(StopIteration))
    yield "callback", outcome(easy | on_last(callback=stop))
    yield "verbose", outcome(easy | {"verbose": True})
    yield "alone", outcome(arguments("easy", slice(None), MPI.COMM_SELF))

    phases = np.exp(1j * np.arange(N))  # a unitary change of variables
    turned = {}
    for i, (A, b, _) in enumerate(CASES["easy"][:2]):
        turned[f"A{i}"] = function_of(phases[:, None] * A.toarray() * phases.conj())
        turned[f"b{i}"] = (phases * b)[ROWS]
    yield "complex", outcome(easy | turned)

    shaped = LinearOperator((len(WAVE[ROWS]),) * 2, function_of(L - 3 * EYE), dtype=float)
    yield "no b", outcome(arguments("eigenvector") | {"A0": shaped, "b0": None, "b1": None})

    results = []
    thread = threading.Thread(target=lambda: results.append(outcome(easy)))
    thread.start()
    thread.join()
    yield "in a thread", results[0]


def errors():
    easy, b0 = arguments(), CASES["easy"].terms0[1][ROWS]
    changes = {
        "NaN": on_last(b0=b0 * np.nan),
        "lengths": on_last(b0=b0[1:]),
        "matrix": on_last(A1=np.eye(len(b0))),
        "shape": on_last(A0=LinearOperator((1, 1), lambda v: v, dtype=float)),
        "rtol": on_last(rtol=-1),
        "option": on_last(A_eq=b0),
        "method": {"method": "dense"},
        "no size": {"b0": None, "b1": None},
        "all empty": {"b0": [], "b1": []},
        "asymmetric": {"A0": function_of(np.triu(L.toarray()))},
        "indefinite": {"preconditioner": function_of(L - EYE)},
        "other c1": on_last(c1=-1.0),
        "lone preconditioner": on_last(preconditioner=lambda v: v),
        "callback": on_last(callback=lambda result: fail(KeyError("callback"))),
        "maker": {
            "make_preconditioner": on_call(1, shifted_inverse, lambda: fail(KeyError("maker")))
        },
        "made": {"make_preconditioner": on_call(1, shifted_inverse, after=lambda made: "text")},
    }
    for name, change in changes.items():
        yield name, outcome(easy | change)
    for name, number in (("A0", 1), ("A0", 9), ("A1", 9), ("preconditioner", 20)):
        raising = disturbed(name, number, after=lambda product: fail(OSError("product")))
        yield f"{name} raises in call {number}", outcome(raising)
    yield "unpicklable", outcome(disturbed("A0", 9, after=lambda _: fail(Unpicklable("odd"))))
    yield "product not finite", outcome(disturbed("A1", 9, after=lambda product: product * np.nan))
    yield "product too short", outcome(disturbed("A1", 9, after=lambda product: product[1:]))
    yield "Ctrl-C", outcome(disturbed("A0", 9, before=press_ctrl_c))
    yield "handler", signal.getsignal(signal.SIGINT) is signal.default_int_handler
    yield "afterwards", outcome(easy)


def mismatches():
    """Only the last rank's rows are complex, and each rank declares the dtype of its own."""
    rng = np.random.default_rng(0)
    last, calls = rows_of(LENGTHS, WORLD.size - 1), []
    A, twist = L.toarray() - np.eye(N) + 0j, rng.normal(size=(LENGTHS[-1],) * 2) / N
    A[last, last] += 1j * (twist - twist.T)
    block = A[ROWS] if IS_LAST else A[ROWS].real

    def product(v):
        calls.append(v)
        return block @ np.concatenate(WORLD.allgather(v))

    local = LinearOperator((len(block),) * 2, product, dtype=block.dtype)
    result = gtrs.mpi.solve(local, np.zeros(len(block), complex), 0, lambda v: v, None, -1)
    yield "dtypes", (result, np.linalg.eigvalsh(A)[0], len(calls))

    received = []
    signal.signal(signal.SIGUSR2, lambda *_: received.append("in Python"))
    with tempfile.TemporaryFile("w+") as dumps:
        faulthandler.register(signal.SIGUSR2, dumps, all_threads=False, chain=True)
        outcome(disturbed("A0", 9, before=lambda: signal.raise_signal(signal.SIGUSR2)))
        signal.raise_signal(signal.SIGUSR2)
        faulthandler.unregister(signal.SIGUSR2)
        dumps.seek(0)
        yield "signals", (dumps.read().count("most recent call first"), len(received))


def everything():
    for group in (problems, options, errors, mismatches):
        yield group.__name__, dict(group())


def desertion():
    """The last rank raises before its product has communicated, so the others wait in theirs."""
    sys.modules["gtrs.mpi._group"].PATIENCE = 0.2
    yield "never", outcome(disturbed("A1", 9, before=lambda: fail(OSError("deserted"))))


def petsc():
    from petsc4py import PETSc

    def matrix_of(A, rows, comm=WORLD):
        block = A[rows]
        size = (block.shape[0], A.shape[0])
        csr = (block.indptr.astype(PETSc.IntType), block.indices.astype(PETSc.IntType), block.data)
        return PETSc.Mat().createAIJ((size, size), csr=csr, comm=comm)

    rows = rows_of(SPLITS[WORLD.size][-1], WORLD.rank)

    def petsc_arguments(name):
        given = arguments(name, rows) | {"comm": PETSc.COMM_WORLD}
        for i, (A, b, _) in enumerate(CASES[name][:2]):
            given[f"A{i}"] = matrix_of(A, rows)
            given[f"b{i}"] = PETSc.Vec().createWithArray(b[rows], comm=WORLD)
        return given

    for name in ("easy", "hard", "singular pair", "infeasible", "unbounded"):
        yield name, outcome(petsc_arguments(name))
    easy = petsc_arguments("easy")
    solver = PETSc.KSP().create(WORLD)
    solver.setOperators(matrix_of(L + EYE, rows))
    solver.setType("preonly")
    solver.getPC().setType("redundant")
    solver.setUp()
    yield "PC", outcome(easy | {"preconditioner": solver.getPC()})
    yield "KSP", outcome(easy | {"preconditioner": solver})
    yield "Mat", outcome(easy | {"preconditioner": matrix_of(EYE, rows)})
    yield "no b", outcome(petsc_arguments("eigenvector") | {"b0": None, "b1": None})
    yield "not created", outcome(easy | on_last(A0=PETSc.Mat()))
    yield "no operators", outcome(easy | {"preconditioner": PETSc.PC().create(WORLD)})
    yield "other size", outcome(easy | {"A1": matrix_of(EYE[:5, :5], slice(None), MPI.COMM_SELF)})


if __name__ == "__main__":
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job inherits "ignore"
    outcomes = WORLD.gather(dict(globals()[sys.argv[1]]()))
    if WORLD.rank == 0:
        Path(sys.argv[2]).write_bytes(pickle.dumps(outcomes))
