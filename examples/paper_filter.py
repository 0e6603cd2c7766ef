"""Identify a known path with TACLDM, exactly as its paper defines it, and with NLMS.

Both the input and the output are noisy, and 1 % of the output's samples are hit by impulses.
"""

import numpy as np

import aec
from aec import lab

rng = np.random.default_rng(0)
samples = 20_000
path = np.array([0.6, -0.5, 0.4, 0.3, -0.2, 0.2, -0.2, 0.1, 0.1])

source = rng.standard_normal(samples)
impulses = rng.normal(0, 10, samples) * (rng.random(samples) < 0.01)
x = source + rng.normal(0, 0.3, samples)
d = np.convolve(source, path)[:samples] + rng.normal(0, 0.3, samples) + impulses

filters = {
    # epsilon is the variance of the output's noise over that of the input's, impulses aside.
    "TACLDM": aec.TACLDM(len(path), mu=0.05, gamma=1.4, epsilon=1.0),
    "NLMS": lab.NLMS(len(path), mu=0.01),
}
print("path  ", np.round(path, 2))
for name, adaptive in filters.items():
    adaptive.update(x, d)
    nmsd_db = 10 * np.log10(np.sum((adaptive.weights - path) ** 2) / np.sum(path**2))
    print(f"{name:6}", np.round(adaptive.weights, 2), f"NMSD {nmsd_db:.1f} dB")
