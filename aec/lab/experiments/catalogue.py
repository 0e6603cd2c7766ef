"""The experiments by name. It imports none of them, so that `aec --help` stays quick."""

from typing import NamedTuple


class Entry(NamedTuple):
    """An experiment: a function of a `Job` in a module of `aec.lab.experiments`."""

    module: str
    figures: str
    subject: str

    @property
    def place(self) -> str:
        """Where the paper has it."""
        return f"Fig {self.figures}" if self.figures else "Our own"


EXPERIMENTS = {
    "surfaces": Entry("cost", "2-4", "the cost, with and without the arctangent"),
    "gamma": Entry("sweeps", "5", "the effect of gamma"),
    "mu": Entry("sweeps", "6", "the effect of the step size"),
    "gaussian": Entry("noises", "7", "all filters in Gaussian noise with impulses"),
    "laplacian": Entry("noises", "8", "all filters in Laplacian noise"),
    "uniform": Entry("noises", "9", "all filters in uniform noise with impulses"),
    "binary": Entry("noises", "10", "all filters in binary noise"),
    "tracking": Entry("noises", "11", "a path that changes sign, trapped and untrapped"),
    "speech": Entry("speech", "13-15", "echo cancellation on speech"),
    "theory": Entry("steady_state", "16-17", "steady-state MSD, theory against simulation"),
    "room": Entry("long_room", "", "speech in a long room, beside RLS, APA and the canceller"),
}
