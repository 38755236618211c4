"""The sanitized build's checks on a workspace can fail: each misuse here is reported."""

import os
import shutil
import subprocess
from pathlib import Path

import pytest

PROGRAM = """
#include "arena.h"

int main(int count, char **arguments) {
    double *block = malloc((10 + GTRS_ARENA_SLACK) * sizeof(double));
    gtrs_arena arena = {block, block + 10};
    double *first = gtrs_take(&arena, 3);
    double *second = gtrs_take(&arena, atoi(arguments[1]));
    first[atoi(arguments[2])] = 1;
    printf("%f\\n", second[0]);
    free(block);
    return 0;
}
"""


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder, compiler = tmp_path_factory.mktemp("arena"), shutil.which("cc")
    (folder / "use.c").write_text(PROGRAM)
    (folder / "empty.c").write_text("int main(void) { return 0; }\n")
    environment = os.environ | {"ASAN_OPTIONS": "detect_leaks=0", "LD_PRELOAD": ""}

    def call(*command):
        return subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)

    if not compiler or call(compiler, "-fsanitize=address", "empty.c").returncode:
        pytest.skip("no C compiler with AddressSanitizer")
    headers = Path(__file__).parents[2] / "gtrs_ext" / "_core"
    built = call(compiler, "-fsanitize=address", "-DGTRS_SANITIZE", f"-I{headers}", "use.c")
    assert built.returncode == 0, built.stderr
    return lambda length, index: call(folder / "a.out", str(length), str(index))


def test_an_arena_can_be_used_up_and_its_arrays_start_as_nan(run):
    done = run(7, 2)
    assert (done.returncode, done.stdout) == (0, "nan\n")


@pytest.mark.parametrize(
    ("length", "index", "words"), [(8, 2, "workspace overflow"), (7, 3, "use-after-poison")]
)
def test_one_double_too_many_is_reported(run, length, index, words):
    done = run(length, index)
    assert done.returncode != 0
    assert words in done.stderr
