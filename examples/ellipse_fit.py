"""Fit an ellipse to noisy points on part of it.

The conic a x^2 + b xy + c y^2 + d x + e y + f = 0 is an ellipse when 4ac - b^2 > 0. Fixing its
scale by 4ac - b^2 = 1 makes least squares a problem with one indefinite equality constraint.

The points are centred first. Far from the origin the columns x^2, x and 1 are nearly dependent,
and rounding x^2 loses the digits that describe the ellipse.
"""

import matplotlib.pyplot as plt
import numpy as np

import gtrs

rng = np.random.default_rng(0)
centre, semi_axes, tilt = np.array([2e5, -1e5]), np.array([3.0, 1.0]), 0.5
angles = rng.uniform(0, 1.5 * np.pi, size=300)
rotation = np.array([[np.cos(tilt), -np.sin(tilt)], [np.sin(tilt), np.cos(tilt)]])
points = centre + (np.column_stack([np.cos(angles), np.sin(angles)]) * semi_axes) @ rotation.T
points += 0.01 * rng.normal(size=points.shape)

mean = points.mean(axis=0)
x, y = (points - mean).T
design = np.column_stack([x * x, x * y, y * y, x, y, np.ones_like(x)])
discriminant = np.zeros((6, 6))
discriminant[0, 2] = discriminant[2, 0] = 2
discriminant[1, 1] = -1
r = gtrs.solve(gtrs.Quadratic.squared_norm(design), gtrs.Quadratic(discriminant), lb=1, ub=1)

a, b, c, d, e, f = r.x
shape = np.array([[a, b / 2], [b / 2, c]])
offset = np.linalg.solve(shape, [-d / 2, -e / 2])
found_centre = mean + offset
found_axes = np.linalg.eigvalsh(shape / (offset @ shape @ offset - f)) ** -0.5
print(f"{r.status}: centre {found_centre.round(3)}, semi-axes {found_axes.round(3)}")
assert r.success
assert np.allclose(found_centre, centre, rtol=0, atol=0.02)
assert np.allclose(found_axes, semi_axes, atol=0.02)

X, Y = np.meshgrid(np.linspace(-2.5, 4, 200), np.linspace(-1.9, 2.4, 200))
ax = plt.figure(figsize=(5, 3.2), layout="constrained").subplots()
ax.plot(x, y, ".", label="points")
ax.contour(X, Y, a * X * X + b * X * Y + c * Y * Y + d * X + e * Y + f, [0], colors="tab:red")
ax.plot([], [], color="tab:red", label="fit")
ax.set(xlabel="x, from the mean", ylabel="y, from the mean", aspect="equal")
ax.legend()
plt.show()
