"""How many threads a solve takes, and what its helpers inherit from their caller."""

import ctypes
import ctypes.util
import glob
import importlib.util
import math
import os
import platform
import shutil
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import numpy as np
import pytest
from support.compiled import exported, needs_compiler
from threadpoolctl import threadpool_info, threadpool_limits

import gtrs_ext._core.threads
from gtrs_ext._core.cgroups import cpu_quota
from gtrs_ext._core.thread_limits import requested_threads
from gtrs_ext._core.threads import threads
from gtrs_ext._linalg.dense_products import times

CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
two_cores = pytest.mark.skipif(min(CORES, cpu_quota()) < 2, reason="needs two cores")
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux")
IMPORT = "from gtrs_ext._core.threads import threads\n"
Task = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_int, ctypes.c_int)
share = exported(gtrs_ext._core.threads, "share", None, Task, ctypes.c_void_p, ctypes.c_int)


def printed(code, *arguments, **variables):
    """The words that a new process prints. It has only the given settings of OpenMP."""
    inherited = {k: v for k, v in os.environ.items() if not k.startswith(("OMP_", "KMP_"))}
    command = [sys.executable, "-P", "-c", code, *arguments]
    done = subprocess.run(command, env=inherited | variables, capture_output=True, input=b"")
    assert done.returncode == 0, done.stderr.decode()
    return done.stdout.decode().split()


def in_new_thread(function):
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(function).result()


def on_helper(function):
    """What `function` returns in a part that a helper of this thread runs."""
    caller, results, is_done = threading.get_ident(), [], threading.Event()

    def task(job, part, parts):
        if threading.get_ident() != caller:
            results.append(function())
            is_done.set()
        elif part == 0:  # or the caller would take the other part back
            is_done.wait(0.1)

    for _ in range(300):  # a team that has lost time works alone for a while
        share(Task(task), None, 2)
        if results:
            return results[0]
    raise AssertionError("no helper ever took a part")


@two_cores
def test_every_core_is_used_unless_omp_num_threads_says_otherwise():
    code = IMPORT + "print(threads(0), threads(2))"
    assert printed(code) == [str(min(CORES, cpu_quota(), 64)), "2"]
    assert printed(code, OMP_NUM_THREADS="1") == ["1", "2"]


@pytest.mark.parametrize(
    ("text", "count"),
    [("3", 3), (" 4 ,2", 4), ("", math.inf), ("0", math.inf), ("-1", math.inf), ("all", math.inf)],
)
def test_omp_num_threads_is_read_as_openmp_reads_it(text, count):
    assert requested_threads({"OMP_NUM_THREADS": text}) == count


@two_cores
@pytest.mark.parametrize("first", ["", "import threadpoolctl\n"])
def test_threadpoolctl_sets_the_default_whichever_is_imported_first(first):
    code = """
from threadpoolctl import threadpool_limits
for limit, api in (1, "openmp"), (1, None), (1, "blas"):
    with threadpool_limits(limit, api):
        print(threads(0), threads(2))
"""
    found = printed(first + IMPORT + code, OMP_NUM_THREADS="2")
    assert found == ["1", "2", "1", "2", "2", "2"]


@two_cores
def test_threadpoolctls_limit_belongs_to_the_thread_that_set_it():
    elsewhere = in_new_thread(lambda: threads(0))
    with threadpool_limits(1):
        (info,) = (info for info in threadpool_info() if info["internal_api"] == "gtrs")
        assert info["num_threads"] == threads(0) == 1
        assert in_new_thread(lambda: threads(0)) == elsewhere


def test_importing_gtrs_loads_no_openmp_and_changes_no_variable():
    code = """
import os, sys, scipy.linalg, scipy.sparse.linalg
before = dict(os.environ)
import gtrs
print(before == os.environ, "threadpoolctl" in sys.modules)
import threadpoolctl
print(*(i["internal_api"] for i in threadpoolctl.threadpool_info() if i["user_api"] == "openmp"))
"""
    theirs = printed(code.replace("import gtrs\n", ""))[2:]  # a BLAS may bring its own
    same, is_imported, *pools = printed(code)
    assert (same, is_imported, sorted(pools)) == ("True", "False", sorted([*theirs, "gtrs"]))


@pytest.mark.parametrize(
    ("membership", "files", "cores"),
    [
        ("0::/pod/job", {"pod/job/cpu.max": "max 100000\n", "pod/cpu.max": "200000 100000"}, 2),
        ("0::/pod/job", {"pod/job/cpu.max": "150000 100000", "pod/cpu.max": "800000 100000"}, 2),
        ("0::/seen/from/the/host", {"cpu.max": "1000 100000"}, 1),
        ("0::/", {"cpu.max": ""}, math.inf),
        ("2:cpu,cpuacct:/a", {"cpu,cpuacct/a/cpu.cfs_quota_us": "300000"}, 3),
        ("2:cpu,cpuacct:/a", {"cpu,cpuacct/a/cpu.cfs_quota_us": "-1"}, math.inf),
    ],
)
def test_the_tightest_cpu_quota_is_found_and_rounded_up(tmp_path, membership, files, cores):
    period = {"cpu,cpuacct/a/cpu.cfs_period_us": "100000"}
    for name, text in (files | period | {"cgroup": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert cpu_quota(tmp_path / "cgroup", tmp_path) == cores


@two_cores
def test_a_cpu_quota_limits_even_the_threads_that_are_asked_for():
    quota = "import gtrs_ext._core.cgroups as groups; groups.cpu_quota = lambda: 1\n"
    assert printed(quota + IMPORT + "print(threads(0), threads(2))") == ["1", "1"]


@two_cores
@pytest.mark.skipif(sys.platform not in ("linux", "win32"), reason="needs an affinity")
def test_a_thread_that_is_tied_to_one_core_works_alone():
    def caller():
        assert threads(2) == 2
        if sys.platform == "linux":
            os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
        else:
            this_thread, first_core = ctypes.c_void_p(-2), ctypes.c_size_t(1)
            assert ctypes.windll.kernel32.SetThreadAffinityMask(this_thread, first_core)
        return threads(2)

    assert in_new_thread(caller) == 1


def test_a_helper_wakes_for_each_new_part():
    def caller():
        first = on_helper(threading.get_native_id)
        time.sleep(0.05)  # by when it is asleep
        return first, on_helper(threading.get_native_id)

    first, second = in_new_thread(caller)
    assert first == second


@pytest.mark.skipif(sys.platform != "win32", reason="test_hosting.py has Linux's")
def test_a_helper_ends_with_its_caller_on_windows():
    kernel, right_to_wait, milliseconds = ctypes.windll.kernel32, 0x100000, 60_000
    helper = in_new_thread(
        lambda: kernel.OpenThread(right_to_wait, False, on_helper(threading.get_native_id))
    )
    assert helper and kernel.WaitForSingleObject(helper, milliseconds) == 0
    kernel.CloseHandle(helper)


@contextmanager
def flushing_to_zero():
    """On this thread, through the C library."""
    if sys.platform == "win32":
        control, flush, mask = ctypes.cdll.ucrtbase._controlfp, 0x1000000, 0x3000000
        control(flush, mask)
        yield
        control(0, mask)
        return
    # Which 32-bit word of Linux's fenv_t holds the mode, and the bits in it.
    places = {"x86_64": (7, 0x8040), "aarch64": (0, 1 << 24)}
    if sys.platform != "linux" or platform.machine() not in places:
        pytest.skip("does not know where this system keeps the mode")
    (word, bits), libm = places[platform.machine()], ctypes.CDLL(ctypes.util.find_library("m"))
    environment = (ctypes.c_uint32 * 16)()
    libm.fegetenv(environment)
    environment[word] |= bits
    libm.fesetenv(environment)
    yield
    environment[word] &= ~bits
    libm.fesetenv(environment)


def test_a_helper_follows_its_callers_floating_point_mode():
    def flushes(least=sys.float_info.min):
        return least / 2 == 0

    def caller():
        with flushing_to_zero():  # in which the helper starts
            modes = [on_helper(flushes)]
        modes.append(on_helper(flushes))
        with flushing_to_zero():
            return [*modes, on_helper(flushes)]

    assert in_new_thread(caller) == [True, False, True]


def test_many_callers_start_use_and_dismiss_their_teams_at_once():
    M, u = np.arange(8000.0).reshape(2000, 4), np.ones(2000)

    def products():
        return all((times(M, u, transposed=True, threads=5) == M.sum(0)).all() for _ in range(20))

    with ThreadPoolExecutor(4) as pool:
        assert all(pool.map(in_new_thread, [products] * 40))


REGION = """
void region(void (*body)(void)) {
    #pragma omp parallel num_threads(2)
    body();
}
"""
IN_REGION = """
import ctypes, sys
def count_in_region(library):
    counts = []
    library.region(ctypes.CFUNCTYPE(None)(lambda: counts.append(threads(0))))
    print(*counts)
"""


@pytest.fixture(scope="module")
def region(tmp_path_factory):
    """A library that calls back from a parallel region, compiled but not yet linked."""
    folder = tmp_path_factory.mktemp("region")
    (folder / "region.c").write_text(REGION)
    subprocess.run(["gcc", "-c", "-fPIC", "-fopenmp", "region.c"], cwd=folder, check=True)
    return folder / "region.o"


def linked(region, runtime):
    library = region.with_name(f"region-{os.path.basename(runtime)}.so")
    subprocess.run(["gcc", "-shared", region, runtime, "-o", library], check=True)
    return library


@two_cores
@on_linux
@needs_compiler("gcc")
@pytest.mark.parametrize("binding", ["false", "true"])
def test_one_thread_is_used_in_the_region_of_a_runtime_that_loads_later(region, binding):
    """With OMP_PROC_BIND the runtime ties the main thread to one core, but not its helpers."""
    code = """
print(threads(0))
library = ctypes.CDLL(sys.argv[1])
import colorsys  # as the library's own module would be
count_in_region(library)
print(threads(0))
library.omp_set_num_threads(1)
print(threads(0), threads(2))
"""
    variables = {"OMP_NUM_THREADS": "2", "OMP_PROC_BIND": binding}
    found = printed(IMPORT + IN_REGION + code, linked(region, "-lgomp"), **variables)
    assert found == ["2", "1", "1", "2", "1", "2"]


@two_cores
@on_linux
@needs_compiler("gcc")
def test_an_idle_copy_of_llvms_runtime_is_not_started(region, tmp_path):
    """That would abort the process, since another copy is running."""
    runtimes = glob.glob("/usr/lib*/**/libomp.so.5") + glob.glob("/usr/lib64/libomp.so")
    if not runtimes:
        pytest.skip("needs LLVM's libomp")
    copy = shutil.copy(runtimes[0], tmp_path / "libomp-copy.so")
    code = """
library, idle = ctypes.CDLL(sys.argv[1]), ctypes.CDLL(sys.argv[2])
count_in_region(library)
print(threads(0))
"""
    libraries = linked(region, runtimes[0]), copy
    assert printed(IMPORT + IN_REGION + code, *libraries, OMP_NUM_THREADS="2") == ["1", "1", "2"]


def test_threadpoolctl_can_be_looked_for_and_read_after_gtrs_is_imported():
    code = """
import importlib.util, inspect
print(importlib.util.find_spec("threadpoolctl").origin)
import threadpoolctl
print(len(threadpoolctl.__loader__.get_source("threadpoolctl")) > 0)
"""
    origin = importlib.util.find_spec("threadpoolctl").origin
    assert printed(IMPORT + code) == [*origin.split(), "True"]
