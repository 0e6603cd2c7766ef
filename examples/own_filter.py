"""Write an adaptive filter in plain Python, and put it beside TACLDM and the usual baselines."""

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
