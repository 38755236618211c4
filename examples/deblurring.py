"""Deblur an image under a bound on its roughness, without a matrix for the blur.

min |Kx - y|^2 subject to |Dx|^2 <= bound, where K blurs and D takes differences of neighbours.
The multiplier is the weight that Tikhonov regularisation would have needed.
"""

import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse as sp
from scipy.ndimage import gaussian_filter
from scipy.sparse.linalg import LinearOperator

import gtrs

rng = np.random.default_rng(0)
side = 128
u, v = np.meshgrid(*2 * [np.linspace(-1, 1, side)])
truth = (np.cos(25 * np.hypot(u, v)) * np.exp(-4 * (u * u + v * v))).ravel()  # fading rings


def blur(image):
    return gaussian_filter(image.reshape(side, side), sigma=3, mode="wrap").ravel()


K = LinearOperator((side**2, side**2), matvec=blur, rmatvec=blur, dtype=float)  # its own adjoint
step = sp.eye_array(side - 1, side, k=1) - sp.eye_array(side - 1, side)
D = sp.vstack([sp.kron(step, sp.eye_array(side)), sp.kron(sp.eye_array(side), step)])
observed = blur(truth) + 0.005 * rng.normal(size=side**2)

misfit, roughness = gtrs.Quadratic.squared_norm(K, observed), gtrs.Quadratic.squared_norm(D)
r = gtrs.solve(misfit, roughness, ub=roughness(truth), rtol=1e-6)

before, after = (np.linalg.norm(x - truth) / np.linalg.norm(truth) for x in (observed, r.x))
print(f"{r.status} after {r.nmatvec} products, with the multiplier {r.multiplier:.2e}")
print(f"relative error {before:.3f} before and {after:.3f} after")
assert r.success
assert r.fun <= misfit(truth)  # the truth is feasible
assert after < before / 3

images = {"truth": truth, "blurred, with noise": observed, "recovered": r.x}
axes = plt.figure(figsize=(6, 2.3), layout="constrained").subplots(1, 3)
for ax, (title, image) in zip(axes, images.items(), strict=True):
    ax.imshow(image.reshape(side, side), cmap="gray", vmin=-1, vmax=1)
    ax.set(title=title, xticks=[], yticks=[])
plt.show()
