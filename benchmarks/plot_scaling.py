"""Measures the scaling benchmark and draws docs/scaling.png: python benchmarks/plot_scaling.py."""

from pathlib import Path

from matplotlib.figure import Figure
from suite.scaling import BASELINE, GROWING, SIZES, SOLVERS, measure_all

table = measure_all()
figure = Figure(figsize=(9, 3.6), layout="constrained")
titles = ["Growing n, at 10 nonzeros a row", "Growing density, at n = 5000"]
for axes, growing, title in zip(figure.subplots(1, 2, sharey=True), GROWING, titles, strict=True):
    for name in [*reversed(SOLVERS), BASELINE]:
        rows = [table[name, growing, size] for size in SIZES]
        style = {"color": "gray", "linestyle": "--"} if name == BASELINE else {"marker": "o"}
        axes.loglog([r["N"] for r in rows], [r["seconds"] for r in rows], label=name, **style)
    axes.set(title=title, xlabel="nonzeros N", ylabel="seconds")
    axes.label_outer()
    axes.legend(frameon=False, fontsize="small")
figure.savefig(Path(__file__).parents[1] / "docs" / "scaling.png", dpi=100)
