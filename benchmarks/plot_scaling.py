"""Measures the scaling benchmark, prints it, and draws docs/scaling.png."""

from pathlib import Path

from matplotlib.figure import Figure
from suite.scaling import BASELINE, FAMILIES, SOLVERS, exponent, measure_all, sizes

table = measure_all()
figure = Figure(figsize=(10, 3.4), layout="constrained")
for axes, family in zip(figure.subplots(1, len(FAMILIES), sharey=True), FAMILIES, strict=True):
    for name in [*reversed(SOLVERS), BASELINE]:
        rows = [table[name, family, size] for size in sizes(name, family)]
        style = {"color": "gray", "linestyle": "--"} if name == BASELINE else {"marker": "o"}
        times = [1e9 * row["seconds"] / row["N"] for row in rows]
        axes.loglog([row["N"] for row in rows], times, label=name, **style)
        print(
            f"{family}; {name}: exponent {exponent(table, name, family):.2f}, products "
            f"{[row['products'] for row in rows]}, {rows[-1]['bytes'] / rows[-1]['N']:.0f} bytes "
            "a nonzero"
        )
    axes.set(title=family, xlabel="nonzeros N", ylabel="nanoseconds a nonzero")
    axes.label_outer()
figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=5, frameon=False)
figure.savefig(Path(__file__).parents[1] / "docs" / "scaling.png", dpi=90)
