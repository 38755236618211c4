"""Timings as ratios to a baseline that runs in turn with them, which cancels most of the noise."""

import os
import statistics
import time
import tracemalloc

QUICK = os.environ.get("GTRS_BENCH_QUICK") == "1"
ROUNDS = 1 if QUICK else 5
REST = 0 if QUICK else 0.15  # seconds
WORKERS = [1, 2]  # ours, wherever the baseline has one thread
SHORTEST_TIMING = 0.001 if QUICK else 0.05  # seconds; a quicker call is repeated


def seconds(call):
    """The mean time of a call."""
    count, start = 0, time.perf_counter()
    while True:
        call()
        count, elapsed = count + 1, time.perf_counter() - start
        if elapsed >= SHORTEST_TIMING:
            return elapsed / count


def rested(call):
    """`seconds`, once the threads of whatever ran before have stopped spinning."""
    time.sleep(REST)
    return seconds(call)


def ratio(call, baseline, rounds=ROUNDS):
    return statistics.median(rested(call) / rested(baseline) for _ in range(min(rounds, ROUNDS)))


def peak_bytes(call):
    """The most that the call holds in NumPy arrays, which is where the iterative engines work."""
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def tracked(unit):
    def label(function):
        function.unit = unit
        return function

    return label


def reported(*params):
    """The parameters of a table that `setup_cache` fills. A quick run looks up one entry."""
    return tuple(values[:1] for values in params) if QUICK else params
