"""The first example of Wang and Kilinc-Karzan (arXiv 1907.08843).

The set of (x, t) with x1^2 + 4 x1 x2 + x2^2 <= t and -2 x1 x2 <= 0 is not convex. Its hull is
cut out by q0 + gamma q1 <= t for gamma = 1 and 3: (x1 + x2)^2 <= t and (x1 - x2)^2 <= t.
"""

import matplotlib.pyplot as plt
import numpy as np

import gtrs

q0 = gtrs.Quadratic([[1, 2], [2, 1]])
q1 = gtrs.Quadratic([[0, -1], [-1, 0]])
hull = gtrs.convex_hull(q0, q1)
print(hull)
assert np.allclose([hull.gamma_minus, hull.gamma_plus], [1, 3])

for x1, x2, t in np.random.default_rng(0).uniform(-2, 2, size=(200, 3)):
    assert hull.contains([x1, x2], t) == (max((x1 + x2) ** 2, (x1 - x2) ** 2) <= t)

# This point of the hull breaks the constraint, but is a mean of two points that keep it.
x, t = np.array([1.0, -0.5]), 3.0
parts = hull.decompose(x, t)
for weight, point, height in parts:
    print(f"weight {weight:.3f} at x = {point.round(3)}, t = {height:.3f}")
    assert q1(point) <= 1e-12 and q0(point) <= height + 1e-12
assert q1(x) > 0
assert np.allclose(sum(weight * np.r_[point, height] for weight, point, height in parts), [*x, t])

X1, X2 = np.meshgrid(*2 * [np.linspace(-2, 2, 400)])
in_hull = np.maximum((X1 + X2) ** 2, (X1 - X2) ** 2) <= t
in_set = (t >= X1**2 + 4 * X1 * X2 + X2**2) & (X1 * X2 >= 0)
ax = plt.figure(figsize=(5, 3.2), layout="constrained").subplots()
ax.contourf(X1, X2, 1 * in_hull + in_set, [0.5, 1.5, 2.5], colors=["gainsboro", "lightsteelblue"])
ax.fill([], [], color="lightsteelblue", label="the set")
ax.fill([], [], color="gainsboro", label="the rest of its hull")
ax.plot(*np.array([point for _, point, _ in parts]).T, "o-", label="two feasible points")
ax.plot(*x, "o", color="tab:red", label="their mean")
ax.set(xlabel="$x_1$", ylabel="$x_2$", aspect="equal", title=f"The slice at t = {t:g}")
ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
plt.show()
