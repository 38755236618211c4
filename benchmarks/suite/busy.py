"""The default threads against one, beside other programs that each want a core."""

import subprocess
import sys
from contextlib import contextmanager

from .measuring import QUICK, ROUNDS, seconds, tracked
from .problems import with_margin

# It says when it has started, and ends when its input closes, so it cannot outlive the benchmark.
SPINNER = """
import sys, threading
waiting = threading.Thread(target=sys.stdin.read)
waiting.start()
print(flush=True)
while waiting.is_alive():
    pass
"""


@contextmanager
def busy_programs(count):
    """Each has a session of its own, since Linux may share the cores out among sessions."""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    programs = [
        subprocess.Popen([sys.executable, "-c", SPINNER], start_new_session=True, **pipes)
        for _ in range(count)
    ]
    try:
        for program in programs:
            program.stdout.readline()
        yield
    finally:
        for program in programs:
            program.communicate()


class BusyMachine:
    params = [1] if QUICK else [0, 1, 3, 6]
    param_names = ("other busy programs",)
    timeout = 300

    def setup(self, others):
        self.problem = with_margin(5000 if QUICK else 30_000, 10, 1e-2)

    @tracked("times one thread's time")
    def track_default_threads(self, others):
        """A ratio of totals: a median would hide the occasional long wait."""
        default = single = 0.0
        with busy_programs(others):
            for _ in range(ROUNDS):
                default += seconds(self.problem.solve)
                single += seconds(lambda: self.problem.solve(workers=1))
        return default / single
