"""Measures the applications, prints their ratios, and draws docs/applications.png."""

import statistics
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from suite.applications import measure_all

table = dict(sorted(measure_all().items(), key=lambda item: -item[1]))
mean = statistics.geometric_mean(table.values())
for name, value in (*table.items(), ("geometric mean", mean)):
    print(f"{name}: {value:.2f}")

ratios, places = np.array(list(table.values())), np.arange(len(table))
figure = Figure(figsize=(8, 1.2 + 0.26 * len(table)), layout="constrained")
axes = figure.subplots()
axes.barh(places, ratios - 1, left=1, color=np.where(ratios > 1, "tab:red", "tab:blue"))
for place, value in zip(places, ratios, strict=True):
    side = "left" if value > 1 else "right"
    axes.text(value, place, f" {value:.2f} ", ha=side, va="center", fontsize=9)
axes.axvline(1, color="black", linewidth=0.8)
axes.axvline(mean, color="gray", linestyle="--", label=f"geometric mean, {mean:.2f}")
axes.set_xscale("log")
axes.set_xlim(ratios.min() / 1.7, max(ratios.max(), 2) * 1.7)
ticks = [t for t in (0.03, 0.1, 0.3, 1, 3) if t > ratios.min() / 1.7]
axes.set_xticks(ticks, map(str, ticks))
axes.set_yticks(places, [name.replace("_", " ") for name in table])
axes.set_xlabel("time of gtrs, over that of the hand-written solver")
axes.legend(loc="lower left", frameon=False)
figure.savefig(Path(__file__).parents[1] / "docs" / "applications.png", dpi=90)
