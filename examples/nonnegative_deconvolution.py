"""Recover a spectrum of narrow lines from a blurred and noisy measurement.

Find the shortest spectrum that fits the data to within the noise. Without a sign it rings, and goes
negative. With `bounds=(0, None)` it is sharper, and exactly 0 between the lines.
"""

import matplotlib.pyplot as plt
import numpy as np

import gtrs

rng = np.random.default_rng(0)
t = np.linspace(0, 1, 400)
lines = [(0.2, 1.0), (0.45, 0.6), (0.53, 0.9), (0.8, 0.4)]
truth = sum(height * np.exp(-(((t - place) / 0.012) ** 2)) for place, height in lines)
blur = np.exp(-(((t[:, None] - t) / 0.05) ** 2))
blur /= blur.sum(axis=1).max()
noise = 0.002 * rng.normal(size=len(t))
data = blur @ truth + noise

size, misfit = gtrs.Quadratic.squared_norm(), gtrs.Quadratic.squared_norm(blur, data)
free = gtrs.solve(size, misfit, ub=noise @ noise)
positive = gtrs.solve(size, misfit, ub=noise @ noise, bounds=(0, None))

errors = [np.linalg.norm(r.x - truth) / np.linalg.norm(truth) for r in (free, positive)]
print(f"relative error: {errors[0]:.2f} without the bound, {errors[1]:.2f} with it")
print(f"{(positive.x == 0).sum()} of {len(t)} entries are exactly 0")
assert free.success and positive.success
assert free.x.min() < 0 == positive.x.min() and errors[1] < 0.7 * errors[0]

ax = plt.figure(figsize=(7, 3), layout="constrained").subplots()
ax.fill_between(t, truth, color="0.85", label="truth")
ax.plot(t, data, color="0.4", linewidth=0.8, label="data")
ax.plot(t, free.x, label="no bound")
ax.plot(t, positive.x, label="x ≥ 0")
ax.legend()
plt.show()
