"""The asv benchmarks. GTRS_BENCH_QUICK=1 shrinks them to a check that they run."""
