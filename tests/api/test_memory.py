"""What could not fit in memory is refused, and nothing else is."""

import math
import os
import sys

import numpy as np
import pytest
import scipy.sparse as sp

import gtrs
from gtrs._validation import memory

MIB = 2**20


def chain(n):
    return gtrs.Quadratic(
        sp.diags_array([-1.0, 3, -1], offsets=[-1, 0, 1], shape=(n, n)), np.ones(n)
    )


@pytest.fixture
def forgetful():
    memory.memory_limit.cache_clear()
    yield
    memory.memory_limit.cache_clear()


def test_the_systems_memory_is_known_and_what_exceeds_it_is_refused():
    assert 256 * MIB < memory.physical_memory() < 2**50
    with pytest.raises(ValueError, match="too large"):
        gtrs.solve_batch(None, np.broadcast_to(1.0, (2**45, 2)), 0, np.eye(2), None, -1)


@pytest.mark.skipif(sys.platform == "win32", reason="Windows is not asked through sysconf")
@pytest.mark.parametrize("pages, page_size", [(-1, 4096), (1000, -1), (-1, -1), (0, 4096)])
def test_a_system_that_does_not_know_its_memory_refuses_nothing(
    monkeypatch, forgetful, pages, page_size
):
    answers = {"SC_PHYS_PAGES": pages, "SC_PAGE_SIZE": page_size}
    monkeypatch.setattr(os, "sysconf", answers.get, raising=False)
    assert memory.physical_memory() == math.inf
    assert gtrs.solve(chain(200), gtrs.Quadratic.squared_norm(), ub=1).success


@pytest.mark.parametrize(
    "membership, files, limit",
    [
        ("0::/job/step", {"job/step/memory.max": "max", "job/memory.max": "500\n"}, 500),
        ("0::/job/step", {"job/step/memory.max": "300", "job/memory.max": "500"}, 300),
        ("0::/seen/from/the/host", {"memory.max": "700"}, 700),
        ("0::/", {"memory.max": "max", "other/memory.max": "1"}, math.inf),
        ("5:cpu,cpuacct:/a\n4:memory:/b", {"memory/b/memory.limit_in_bytes": "900"}, 900),
        ("not a control group", {}, math.inf),
        (None, {"memory.max": "1"}, math.inf),
    ],
)
def test_the_tightest_limit_of_a_control_group_or_its_ancestors_is_found(
    tmp_path, membership, files, limit
):
    for name, text in {**files, **({"cgroup": membership} if membership else {})}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert memory.control_group_limit(tmp_path / "cgroup", tmp_path) == limit


def test_the_dense_workspace_counts_against_a_container_limit(monkeypatch, forgetful):
    monkeypatch.setattr(memory, "control_group_limit", lambda: 64 * MIB)
    q0, ball = chain(1000), gtrs.Quadratic.squared_norm()  # a dense A takes only 8 MiB
    assert gtrs.solve(q0, ball, ub=1).success
    with pytest.raises(ValueError, match=r"dense engine, is too large.* 0\.0625 GiB"):
        gtrs.solve(q0, ball, ub=1, method="dense")
    with pytest.raises(ValueError, match="too large"):
        gtrs.solve(q0, ball, ub=1, method="dense", A_eq=np.ones(1000), b_eq=0)
    with pytest.raises(ValueError, match="dense engine, is too large"):
        gtrs.solve(gtrs.Quadratic(None, np.ones(500_000)), ball, ub=1)
