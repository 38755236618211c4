"""Locate 10,000 sources from their noisy distances to five anchors, as one batch.

Least squares on the squared ranges, sum_i (|x - a_i|^2 - d_i^2)^2, is not convex in x. With
y = (x, alpha) it is |My - z|^2 subject to |x|^2 - alpha = 0, which gtrs solves globally.

A batch takes the square expanded, as y'(M'M)y - 2(M'z)'y + z'z. In map coordinates those terms
are huge beside their sum, and rounding them would lose the answer before the solve begins. So
positions are measured from the anchors' centre.
"""

import matplotlib.pyplot as plt
import numpy as np

import gtrs

rng = np.random.default_rng(0)
corner = np.array([500_000.0, 5_400_000.0])  # easting and northing, in metres
anchors = corner + np.array([[0.0, 0.0], [10.0, 0.0], [0.0, 10.0], [10.0, 10.0], [5.0, 12.0]])
sources = corner + rng.uniform(0, 10, size=(10_000, 2))
noise = 0.01
ranges = np.linalg.norm(sources[:, None] - anchors, axis=2) + noise * rng.normal(size=(10_000, 5))

centre = anchors.mean(axis=0)
offsets = anchors - centre
M = np.column_stack([-2 * offsets, np.ones(5)])  # shared by all problems
z = ranges**2 - (offsets**2).sum(axis=1)  # a row for each
A1, b1 = np.diag([1.0, 1.0, 0.0]), [0.0, 0.0, -0.5]
r = gtrs.solve_batch(M.T @ M, -z @ M, (z**2).sum(axis=1), A1, b1, 0.0, lb=0.0, ub=0.0)

errors = np.linalg.norm(centre + r.x[:, :2] - sources, axis=1)
print(f"{r.success.sum()} proved optimal; median error {np.median(errors):.4f}, noise {noise}")
assert r.success.all()
assert errors.max() < 10 * noise

left, right = plt.figure(figsize=(7, 3.2), layout="constrained").subplots(1, 2)
left.plot(*(sources[:40] - corner).T, "o", fillstyle="none", label="source")
left.plot(*(centre + r.x[:40, :2] - corner).T, ".", color="tab:red", label="found")
left.plot(*(anchors - corner).T, "k^", label="anchor")
left.set(xlabel="metres east", ylabel="metres north", aspect="equal", title="The first 40")
left.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
right.hist(1000 * errors, 50)
right.set(xlabel="error in millimetres", ylabel="sources", title="All 10,000")
plt.show()
