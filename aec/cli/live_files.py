"""The files of `aec live`. Whatever goes wrong, what was written stays, and so do older files."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

from aec.canceller import EchoCanceller
from aec.files.recording import GrowingFile, Recording
from aec.io.latency import Signals
from aec.report.log import Row
from aec.report.report import Report
from aec.report.stretches import Stretch


class LiveFiles:
    """The result, the raw mic and far end, the log and the plot. All but the first may be None.

    Attributes:
        failure: The first thing that went wrong, with the devices or with the files.
    """

    def __init__(
        self,
        canceller: EchoCanceller,
        output: Path,
        mic: Path | None,
        far: Path | None,
        log: Path | None,
        plot: Path | None,
    ) -> None:
        self._canceller, rate = canceller, canceller.sample_rate
        # Float keeps the raw signals exact, so that a replay gives the same result.
        forms = {
            "out": (output, 1, "PCM_16"),
            "mic": (mic, 1, "FLOAT"),
            "far": (far, canceller.far_channels, "FLOAT"),
        }
        self._recordings = {
            name: Recording(path, rate, channels, subtype)
            for name, (path, channels, subtype) in forms.items()
            if path
        }
        self._log = GrowingFile(log) if log else None
        self._files: list[Recording | GrowingFile] = [
            *self._recordings.values(),
            *filter(None, [self._log]),
        ]
        self._report = Report(rate, log=self._log, plot=plot)
        self._plot, self._drawn = plot, False
        self.failure: Exception | None = None

    @property
    def samples(self) -> int:
        return self._recordings["out"].frames

    @property
    def written(self) -> list[Path]:
        """The files that exist, with the result first."""
        plots = [self._plot] if self._plot and self._drawn else []
        return [file.path for file in self._files if file.path.exists()] + plots

    @contextmanager
    def opened(self) -> Iterator[None]:
        with ExitStack() as stack:
            for recording in self._recordings.values():
                stack.enter_context(recording)
            stack.enter_context(self._report)
            yield

    def add(self, signals: Signals, row: Row) -> None:
        for name, recording in self._recordings.items():
            recording.write(getattr(signals, name))
        self._report.add(signals, row)

    def finish(self, stretches: Sequence[Stretch], title: str) -> None:
        """Give the files their final names. After a failure, no older file is replaced."""
        succeeded = self.failure is None
        for file in self._files:
            if file.path.exists() and (succeeded or not file.target.exists()):
                self._attempt(file.finish)
        if self._plot and (succeeded or not self._plot.exists()):
            path = self._canceller.echo_path()
            self._drawn = self._attempt(lambda: self._report.draw(path, stretches, title))

    def _attempt(self, step: Callable[[], None]) -> bool:
        try:
            step()
        except (OSError, ValueError) as error:
            self.failure = self.failure or error
            return False
        return True
