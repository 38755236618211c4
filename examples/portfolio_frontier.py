"""The efficient frontier of a long-short portfolio of 2,000 assets under a factor model.

Maximise the expected return subject to a bound on the variance, with weights that sum to one and
no exposure to the market. The covariance, diagonal plus low rank, is never formed, and one Solver
serves every bound.
"""

import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse as sp

import gtrs

rng = np.random.default_rng(0)
assets, factors = 2000, 10
loadings = 0.05 * rng.normal(size=(assets, factors))
loadings[:, 0] += 0.15  # the market
specific = rng.uniform(0.1, 0.4, assets) ** 2
returns = 0.03 + 0.005 * rng.normal(size=assets)

variance = gtrs.Quadratic(sp.diags_array(specific)) + gtrs.Quadratic.squared_norm(loadings.T)
loss = gtrs.Quadratic(None, -returns / 2)
A_eq, b_eq = np.vstack([np.ones(assets), loadings[:, 0]]), np.array([1.0, 0.0])
solver = gtrs.Solver(loss, variance, A_eq=A_eq, b_eq=b_eq)

# The two-fund theorem gives the frontier in closed form, from solves with the dense covariance.
spanning = np.vstack([A_eq, returns])
S = spanning @ np.linalg.solve(np.diag(specific) + loadings @ loadings.T, spanning.T)
budget, tilt = np.linalg.solve(S[:2, :2], np.column_stack([b_eq, S[:2, 2]])).T
least_variance = b_eq @ budget

print(" risk   return  price of the budget")
for risk in (0.02, 0.04, 0.08, 0.16):
    r = solver.solve(ub=risk**2)
    print(f"{risk:5.2f} {-r.fun:8.4f} {r.eq_multipliers[0]:10.4f}")
    best = S[2, :2] @ budget + np.sqrt((risk**2 - least_variance) * (S[2, 2] - S[2, :2] @ tilt))
    assert r.success
    assert abs(-r.fun - best) < 1e-8 * best
    assert abs(A_eq @ r.x - b_eq).max() < 1e-12

assert solver.solve(ub=0.9 * least_variance).status == "infeasible"

risks = np.sqrt(least_variance) * np.geomspace(1.001, 5, 20)
ax = plt.figure(figsize=(7, 3), layout="constrained").subplots()
ax.plot(100 * risks, [-100 * solver.solve(ub=risk**2).fun for risk in risks], "o-")
ax.set(xlabel="risk: standard deviation in %", ylabel="expected return in %")
plt.show()
