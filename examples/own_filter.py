"""Write an adaptive filter in plain Python, and put it beside TACLDM and the usual baselines."""

from functools import partial

import numpy as np

import aec
from aec import lab


class SignNlms(lab.SampleFilter):
    """NLMS on the sign of the error, which makes it robust to impulses."""

    def adapt(self, x: np.ndarray, error: float) -> None:
        self.weights += self.mu * np.sign(error) * x / np.sqrt(x @ x + 1e-9)


taps = 16
scenario = lab.Scenario(
    path=lab.decaying_path(taps),
    input_noise=lab.Noise("gaussian", 0.1),
    output_noise=lab.Noise("gaussian", 0.1, impulse_probability=0.01),
)
filters = [SignNlms(taps), aec.TACLDM(taps), lab.NLMS(taps), lab.APA(taps), lab.RLS(taps)]
curves = lab.compare(scenario, filters, runs=20)
print(curves)
curves.plot("own_filter.png")

# The same class can identify the echo path of a recording. There it keeps its own step.
rate, rng = 8000, np.random.default_rng(0)
far = rng.normal(0, 0.1, 5 * rate)
path = np.r_[np.zeros(240), 0.5 * lab.decaying_path(200)]
mic = np.convolve(far, path)[: len(far)] + rng.normal(0, 0.001, len(far))
found = lab.identify(mic, far, rate, algorithm=partial(SignNlms, mu=0.001), tail_ms=40)
print(f"identify: the strongest tap is at {found.delay_ms:.1f} ms")
print(f"in truth it is at {1000 * np.abs(path).argmax() / rate:.1f} ms")
