"""Robust Capon beamforming: a complex problem.

An array that is steered slightly wrong takes the wanted signal for interference, and cancels it.
The cure is to steer by the vector of most power near the presumed one:
min a^H R^-1 a subject to |a - presumed|^2 <= uncertainty, where R is the covariance.
"""

import matplotlib.pyplot as plt
import numpy as np

import gtrs

sensors = 10


def steering(degrees):
    return np.exp(1j * np.pi * np.arange(sensors) * np.sin(np.radians(degrees)))


def covariance(power, degrees):
    return power * np.outer(steering(degrees), steering(degrees).conj())


truth, presumed = steering(10), steering(12)
signal = covariance(10, 10)
disturbance = covariance(100, -30) + covariance(100, 50) + np.eye(sensors)
R_inverse = np.linalg.inv(signal + disturbance)

r = gtrs.solve(gtrs.Quadratic(R_inverse), gtrs.Quadratic.squared_norm(y=presumed), ub=3.0)


def decibels(a):
    """The ratio of signal to disturbance at the output, when steering by a."""
    w = R_inverse @ a
    return 10 * np.log10(np.vdot(w, signal @ w).real / np.vdot(w, disturbance @ w).real)


plain, robust, ideal = decibels(presumed), decibels(r.x), decibels(truth)
print(f"{r.status}: plain {plain:.1f} dB, robust {robust:.1f} dB, ideal {ideal:.1f} dB")
assert r.success
assert plain + 20 < ideal - 3 < robust

angles = np.linspace(-90, 90, 721)
ax = plt.figure(figsize=(7, 3), layout="constrained").subplots()
for label, a in {"plain": presumed, "robust": r.x}.items():
    gain = abs(np.array([np.vdot(R_inverse @ a, steering(angle)) for angle in angles]))
    ax.plot(angles, 20 * np.log10(gain / gain.max()), label=label)
ax.axvline(10, color="black", linestyle="--", label="signal")
ax.vlines([-30, 50], -70, 3, color="grey", linestyle=":", label="interference")
ax.set(xlabel="direction in degrees", ylabel="gain in dB", ylim=(-70, 3))
ax.legend(loc="lower left")
plt.show()
