"""gtrs.mpi.solve on 1, 2 and 3 ranks. They run mpi_program.py, and these tests judge its output."""

import os
import pickle
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest
from support.sliced_problems import CASES, SPLITS, N, check

ROOT = Path(__file__).parents[2]
PROGRAM = Path(__file__).with_name("mpi_program.py")
EASY = CASES["easy"]
needs_mpi, needs_petsc = pytest.mark.needs("mpi4py"), pytest.mark.needs("mpi4py", "petsc4py")

MPICH = {
    "MPIEXEC_TIMEOUT": "600",  # it then ends every rank, which killing mpiexec might not
    # With more ranks than free cores, a rank that spins while it waits holds up the others.
    "MPIR_CVAR_POLLS_BEFORE_YIELD": "1",
    "MPIR_CVAR_ENABLE_HEAVY_YIELD": "1",
}


def launch(ranks, *arguments):
    beside_python = Path(sys.executable).with_name("mpiexec")
    mpiexec = beside_python if beside_python.exists() else "mpiexec"
    command = [mpiexec, "-n", str(ranks), sys.executable, *arguments]
    return subprocess.run(command, capture_output=True, text=True, input="", env=os.environ | MPICH)


class Job(NamedTuple):
    ranks: int
    outcomes: list
    stdout: str

    def of(self, *keys):
        """One outcome, from each rank."""
        found = self.outcomes
        for key in keys:
            found = [outcomes[key] for outcomes in found]
        return found


def run(ranks, group, folder):
    done = launch(ranks, PROGRAM, group, folder / "outcomes")
    assert done.returncode == 0, done.stdout + done.stderr
    return Job(ranks, pickle.loads((folder / "outcomes").read_bytes()), done.stdout)


@pytest.fixture(scope="module", params=[1, 2, 3])
def job(request, tmp_path_factory):
    return run(request.param, "everything", tmp_path_factory.mktemp("mpi"))


@pytest.fixture(scope="module", params=[1, 2, 3])
def petsc_job(request, tmp_path_factory):
    return run(request.param, "petsc", tmp_path_factory.mktemp("petsc"))


def check_raised(outcomes, kind, text):
    for outcome in outcomes:
        assert isinstance(outcome, tuple), outcome
        assert outcome[0] == kind
        assert text in outcome[1]


@needs_mpi
@pytest.mark.parametrize("name", CASES)
def test_each_rank_gets_its_slice_and_the_same_right_claim(job, name):
    for lengths in SPLITS[job.ranks]:
        if (name, lengths) in job.of("problems")[0] or lengths == SPLITS[job.ranks][-1]:
            results = job.of("problems", (name, lengths))
            check(CASES[name], results)
            assert results[0].x is None or tuple(len(result.x) for result in results) == lengths


@needs_mpi
@pytest.mark.parametrize("name", ["warm", "made", "seeds", "threads", "verbose", "in a thread"])
def test_options_leave_the_answer_right(job, name):
    check(EASY, job.of("options", name))


@needs_mpi
@pytest.mark.parametrize("name", ["warm", "made"])
def test_a_start_or_a_preconditioner_saves_iterations(job, name):
    assert job.of("options", name)[0].nit < job.of("options", "plain")[0].nit


@needs_mpi
def test_the_size_may_come_from_an_operator(job):
    check(CASES["eigenvector"], job.of("options", "no b"))


@needs_mpi
def test_each_communicator_has_its_own_problem(job):
    for result in job.of("options", "alone"):
        check(EASY, [result])


@needs_mpi
def test_a_complex_problem_has_the_answer_of_its_real_twin(job):
    results = job.of("options", "complex")
    x, real_x = (np.concatenate([r.x for r in job.of("options", k)]) for k in ("complex", "plain"))
    assert [result.status for result in results] == ["optimal"] * job.ranks
    assert results[0].fun == pytest.approx(EASY.optimum, rel=1e-9)
    assert x == pytest.approx(np.exp(1j * np.arange(N)) * real_x, abs=1e-3)


@needs_mpi
@pytest.mark.parametrize(
    ("name", "status", "nit"),
    [
        ("maxiter", "iteration_limit", 3),
        ("time_limit", "time_limit", 0),
        ("callback", "stopped", 4),
    ],
)
def test_a_limit_on_one_rank_ends_the_call_on_all(job, name, status, nit):
    results = job.of("options", name)
    assert {(r.status, r.nit, r.fun) for r in results} == {(status, nit, results[0].fun)}


@needs_mpi
def test_one_rank_prints(job):
    assert job.stdout.count("lower_bound") == job.stdout.count("optimal (subspace)") == 1


ERRORS = {
    "NaN": ("ValueError", "b0 must be finite"),
    "lengths": ("ValueError", "slices must have one length"),
    "matrix": ("TypeError", "A1 must be a PETSc object, or a function"),
    "shape": ("ValueError", "A0 has the local shape (1, 1)"),
    "rtol": ("ValueError", "rtol must be finite and at least 0"),
    "option": ("TypeError", "no option 'A_eq'"),
    "method": ("ValueError", "method must be 'auto' or 'subspace'"),
    "no size": ("TypeError", "nothing gives the size"),
    "all empty": ("ValueError", "no variables"),
    "asymmetric": ("ValueError", "A0 is an operator that is not symmetric"),
    "indefinite": ("ValueError", "preconditioner must be positive definite"),
    "callback": ("KeyError", "callback"),
    "made": ("TypeError", "the result of make_preconditioner must be"),
    "maker": ("KeyError", "maker"),
    "A0 raises in call 1": ("OSError", "product"),
    "A0 raises in call 9": ("OSError", "product"),
    "A1 raises in call 9": ("OSError", "product"),
    "preconditioner raises in call 20": ("OSError", "product"),
    "product not finite": ("ValueError", "A1 returned a product that is not finite"),
    "product too short": ("ValueError", "A1 returned a product of shape"),
    "Ctrl-C": ("KeyboardInterrupt", ""),
}


@needs_mpi
@pytest.mark.parametrize("name", ERRORS)
def test_an_error_on_one_rank_is_raised_on_all(job, name):
    check_raised(job.of("errors", name), *ERRORS[name])


@needs_mpi
def test_the_other_ranks_learn_where_an_error_was_raised(job):
    notes = [outcome[2] for outcome in job.of("errors", "NaN")]
    assert notes == [[f"This was raised on rank {job.ranks - 1}."]] * (job.ranks - 1) + [[]]


@needs_mpi
def test_an_error_that_cannot_be_sent_is_described(job):
    *others, last = job.of("errors", "unpicklable")
    check_raised([last], "Unpicklable", "odd")
    check_raised(others, "RuntimeError", "Unpicklable: odd")


@needs_mpi
@pytest.mark.parametrize(("name", "what"), [("other c1", "c1"), ("lone preconditioner", "precond")])
def test_ranks_that_pose_different_problems_are_refused(job, name, what):
    outcomes = job.of("errors", name)
    if job.ranks == 1:
        assert outcomes[0].success
    else:
        check_raised(outcomes, "ValueError", f"the ranks must agree on {what}")


@needs_mpi
def test_errors_leave_the_ranks_and_their_signal_handlers_as_they_were(job):
    assert all(job.of("errors", "handler"))
    check(EASY, job.of("errors", "afterwards"))


@needs_mpi
def test_operators_of_different_dtypes_are_called_together(job):
    results, lowest, calls = zip(*job.of("mismatches", "dtypes"), strict=True)
    assert len(set(calls)) == 1
    assert results[0].success and results[0].fun == pytest.approx(lowest[0], rel=1e-8)


@needs_mpi
def test_a_handler_that_c_installed_runs_during_a_solve_and_after_it(job):
    """Every rank gets a signal after the solve, and the last also gets one within a product."""
    assert job.of("mismatches", "signals") == [(1, 1)] * (job.ranks - 1) + [(2, 2)]


@needs_mpi
def test_a_product_that_leaves_the_others_waiting_ends_the_job(tmp_path):
    done = launch(2, PROGRAM, "desertion", tmp_path / "outcomes")
    assert done.returncode != 0
    assert "rank 1 raised OSError('deserted')" in done.stderr
    assert "Timeout (" in done.stderr
    assert not (tmp_path / "outcomes").exists()


@needs_mpi
def test_the_docstring_example_and_a_bad_communicator():
    script = (
        "import doctest, pytest, gtrs.mpi\n"
        "test, = doctest.DocTestFinder().find(gtrs.mpi.solve, globs={})\n"
        "failed, attempted = doctest.DocTestRunner().run(test)\n"
        "assert attempted and not failed\n"
        "with pytest.raises(TypeError, match='comm must be'):\n"
        "    gtrs.mpi.solve(abs, [1], 0, abs, [1], 0, comm='world')"
    )
    done = launch(2, "-c", script)
    assert done.returncode == 0, done.stdout + done.stderr


def test_without_mpi4py_the_import_says_what_to_install():
    script = "import sys; sys.modules['mpi4py'] = None; import gtrs.mpi"
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert "ImportError: gtrs.mpi needs mpi4py" in done.stderr


@needs_petsc
@pytest.mark.parametrize("name", ["easy", "hard", "singular pair", "infeasible", "unbounded"])
def test_petsc_matrices_and_vectors_are_taken(petsc_job, name):
    check(CASES[name], petsc_job.of(name))


@needs_petsc
def test_petsc_preconditioners_are_taken(petsc_job):
    for name in ("PC", "KSP", "Mat"):
        check(EASY, petsc_job.of(name))
    assert petsc_job.of("PC")[0].nit == petsc_job.of("KSP")[0].nit < petsc_job.of("Mat")[0].nit


@needs_petsc
def test_the_size_may_come_from_a_petsc_matrix(petsc_job):
    check(CASES["eigenvector"], petsc_job.of("no b"))


@needs_petsc
def test_unusable_petsc_objects_are_refused_on_all_ranks(petsc_job):
    check_raised(petsc_job.of("not created"), "ValueError", "A0 is a PETSc object that is not")
    check_raised(petsc_job.of("no operators"), "ValueError", "preconditioner has no matrix")
    check_raised(petsc_job.of("other size"), "ValueError", "A1 has shape (5, 5)")


@needs_petsc
def test_the_petsc_example_passes_its_own_checks_on_two_ranks():
    done = launch(2, ROOT / "examples" / "petsc_mesh.py")
    assert done.returncode == 0, done.stdout + done.stderr
    assert "optimal" in done.stdout
