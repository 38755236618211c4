"""Learn where four anchors stand, from the errors made in locating sources with them.

Each source is located from its distances to the anchors, as in localisation.py: a nonconvex problem
that gtrs solves globally. The anchors' surveyed positions are wrong, so the sources come out wrong.
The gradient of that error passes through the solver, and moves the anchors to where they are.
"""

import matplotlib.pyplot as plt
import torch

import gtrs.torch

torch.manual_seed(0)
torch.set_default_dtype(torch.float64)
true_anchors = torch.tensor([[0.0, 0.0], [10.0, 0.0], [0.0, 10.0], [10.0, 10.0]])
sources, noise = 10 * torch.rand(400, 2), 0.01
ranges = torch.cdist(sources, true_anchors) + noise * torch.randn(400, 4)


def locate(anchors):
    """Minimise |My - z|^2 over y = (x, alpha), subject to |x|^2 - alpha = 0."""
    M = torch.column_stack([-2 * anchors, torch.ones(4)])
    z = ranges**2 - (anchors**2).sum(dim=1)
    A1, b1 = torch.diag(torch.tensor([1.0, 1.0, 0.0])), [0.0, 0.0, -0.5]
    solution = gtrs.torch.solve(M.T @ M, -z @ M, (z**2).sum(dim=1), A1, b1, 0.0, lb=0.0, ub=0.0)
    assert solution.success.all()
    return solution.x[:, :2]


def mean_square(errors):
    return (errors**2).sum(dim=1).mean()


def report(when):
    with torch.no_grad():
        errors = [
            mean_square(e).sqrt() for e in (anchors - true_anchors, locate(anchors) - sources)
        ]
    print(f"{when}: anchors off by {errors[0]:.3f}, sources by {errors[1]:.3f} (noise {noise})")
    return errors


def evaluate():
    optimiser.zero_grad()
    loss = mean_square(locate(anchors) - sources)
    loss.backward()
    losses.append(loss.item())
    return loss


anchors = (true_anchors + 0.5 * torch.randn(4, 2)).requires_grad_()
losses = []
optimiser = torch.optim.LBFGS([anchors], max_iter=100, line_search_fn="strong_wolfe")
assert min(report("surveyed")) > 20 * noise
optimiser.step(evaluate)
assert max(report("learned")) < 3 * noise

ax = plt.figure(figsize=(7, 3), layout="constrained").subplots()
ax.semilogy(torch.tensor(losses).sqrt(), ".-", label="error in the sources' positions")
ax.axhline(noise, color="grey", linestyle="--", label="noise in a range")
ax.set(xlabel="evaluation of the loss and its gradient", ylabel="root mean square")
ax.legend()
plt.show()
