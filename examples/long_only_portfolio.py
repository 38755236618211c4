"""Long-only portfolios of 1,000 assets, with limits on each holding and on each sector.

Maximise the expected return subject to a bound on the variance. Most weights end exactly at 0, and
each solve starts from the limits that were active in the last.
"""

import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse as sp

import gtrs

rng = np.random.default_rng(0)
assets, factors, sectors, cap = 1000, 10, 8, 0.02
loadings = 0.04 * rng.normal(size=(assets, factors))
loadings[:, 0] += 0.15  # the market
specific = rng.uniform(0.1, 0.4, assets) ** 2
returns = 0.4 * loadings[:, 0] + 0.01 * rng.normal(size=assets)
membership = np.eye(sectors)[rng.integers(sectors, size=assets)].T

variance = gtrs.Quadratic(sp.diags_array(specific)) + gtrs.Quadratic.squared_norm(loadings.T)
loss = gtrs.Quadratic(None, -returns / 2)
budget = {"A_eq": np.ones(assets), "b_eq": 1}
limits = {"bounds": (0, cap), "A_ub": membership, "b_ub": np.full(sectors, 0.15)}
solver = gtrs.Solver(loss, variance, **budget, **limits)

risks, results = np.linspace(0.09, 0.2, 12), []
print(" risk   return  holdings  full sectors")
for risk in risks:
    results.append(r := solver.solve(ub=risk**2))
    print(f"{risk:5.2f} {-r.fun:8.4f} {(r.x > 0).sum():9d} {(r.ineq_multipliers > 0).sum():13d}")
    assert r.success and r.x.min() == 0 and r.x.max() <= cap
    # After the prices of risk, budget and sectors, an asset that is left out would lose money.
    profit = returns - r.multiplier * variance.gradient(r.x)
    profit -= r.eq_multipliers + r.ineq_multipliers @ membership
    assert profit[r.x < cap].max() < 1e-6 and profit[r.x > 0].min() > -1e-6

assert solver.solve(ub=0.02**2).status == "infeasible"

left, right = plt.figure(figsize=(7, 3), layout="constrained").subplots(1, 2)
left.plot(100 * risks, [-100 * r.fun for r in results], "o-")
left.set(xlabel="risk: standard deviation in %", ylabel="expected return in %")
for k in (0, -1):
    right.plot(100 * np.sort(results[k].x)[:-121:-1], label=f"risk {100 * risks[k]:.0f}%")
right.set(xlabel="the 120 largest holdings", ylabel="weight in %")
right.legend()
plt.show()
