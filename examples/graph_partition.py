"""Split a graph of 20,000 nodes into its two communities, given the sides of twenty seeds.

The spectral relaxation of a balanced cut is min x'Lx subject to x'Dx = 1 and 1'Dx = 0. Rewarding
agreement with the seeds adds a linear term, and then it is no longer an eigenvalue problem.
"""

import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse as sp

import gtrs

rng = np.random.default_rng(0)
n, degree, crossing = 20_000, 12, 0.15
side = np.where(np.arange(n) % 2, 1, -1)
heads = np.repeat(np.arange(n), degree // 2)
tails = (
    2 * rng.integers(n // 2, size=heads.size) + (heads + (rng.random(heads.size) < crossing)) % 2
)
W = sp.coo_array((np.ones(heads.size), (heads, tails)), shape=(n, n)).tocsr()
W = W + W.T
degrees = W.sum(axis=1)
D = sp.diags_array(degrees)

seeds = np.zeros(n)
chosen = rng.choice(n, 20, replace=False)
seeds[chosen] = 0.1 * side[chosen]

cut, size = gtrs.Quadratic(D - W, -seeds), gtrs.Quadratic(D)
r = gtrs.solve(cut, size, lb=1, ub=1, A_eq=degrees, b_eq=0)

right = np.mean(np.sign(r.x) == side)
print(f"{r.status} after {r.nmatvec} products; {right:.1%} of the nodes are on their own side")
assert r.success
assert right > 0.98
assert abs(degrees @ r.x) < 1e-10

ax = plt.figure(figsize=(7, 3), layout="constrained").subplots()
bins = np.linspace(*np.quantile(r.x, [0.002, 0.998]), 80)
for sign, label in ((-1, "first community"), (1, "second community")):
    ax.hist(r.x[side == sign], bins, alpha=0.6, label=label)
ax.set(xlabel="a node's entry of x", ylabel="nodes")
ax.legend()
plt.show()
