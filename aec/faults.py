"""The faults that the canceller and `aec identify` report. docs/troubleshooting.md lists them."""

from enum import StrEnum, auto


class Fault(StrEnum):
    """A fault's code: a string such as "no_echo", which stays the same in later releases.

    `fault.text` is its warning in English, and `Fault(text)` is the fault of a warning.
    """

    SILENT_REFERENCE = auto()
    SILENT_MIC = auto()
    MISREAD_BYTES = auto()
    SAME_SIGNAL = auto()
    SWAPPED = auto()
    LATE_REFERENCE = auto()
    NO_ECHO = auto()
    CLIPPING = auto()
    BROKEN_SAMPLES = auto()
    STRONG_DRIFT = auto()
    LONG_ECHO = auto()
    INTERNAL_ERROR = auto()
    CAPTURE_PAUSED = auto()
    # Only `aec identify` reports these.
    NO_PATH = auto()
    PATH_CUT_OFF = auto()
    POOR_FIT = auto()
    UNDERFITTED = auto()

    @property
    def text(self) -> str:
        """What is wrong and what to do about it."""
        return _TEXTS[self]

    @classmethod
    def _missing_(cls, value: object) -> "Fault | None":
        return fault_of_warning(value) if isinstance(value, str) else None


# The first sentence identifies the fault, also in stats that an earlier release pickled, so only
# the advice after it may be reworded. No text holds a figure that changes, so that a live display
# can show each one once.
_TEXTS = {
    Fault.SILENT_REFERENCE: (
        "The reference (far) is silent, so nothing is cancelled. If the loudspeaker was playing, "
        "pass the signal that is sent to it."
    ),
    Fault.SILENT_MIC: (
        "The mic gives nothing but zeros. Unmute it, or choose another input; on macOS, allow "
        "this program to use the microphone under Privacy & Security."
    ),
    Fault.MISREAD_BYTES: (
        "The samples look like bytes of float32 or int32, but bytes are read as int16. Convert "
        "them, or pass a NumPy array of their real type."
    ),
    Fault.SAME_SIGNAL: (
        "Mic and far are the same signal, so everything is removed. Pass the microphone as mic and "
        "the loudspeaker's signal as far."
    ),
    Fault.SWAPPED: (
        "Mic and far seem to be swapped: far holds an echo of mic. Give the microphone first and "
        "the loudspeaker's signal second."
    ),
    Fault.LATE_REFERENCE: (
        "The reference (far) arrives after its echo, so the echo cannot be predicted. Take the "
        "loudspeaker's signal earlier, before it is played, or delay the mic. If capture was "
        "paused, call clear_far()."
    ),
    Fault.NO_ECHO: (
        "No echo found: nothing in mic matches far. With a headset that is normal; otherwise check "
        "that far is what the loudspeaker played, with its true sample rate and channels, and that "
        "the delay is under max_delay_ms."
    ),
    Fault.CLIPPING: (
        "The mic is clipping, and clipped echo cannot be subtracted. Lower the microphone gain or "
        "the loudspeaker volume."
    ),
    Fault.BROKEN_SAMPLES: (
        "Some samples were NaN, infinite or far beyond full scale, and were taken as silence. "
        "Check the source; float audio should lie within ±1."
    ),
    Fault.STRONG_DRIFT: (
        "Strong clock drift between mic and far (see drift_ppm). It is compensated, but check the "
        "sample rates of the microphone and the loudspeaker, or use one device for both."
    ),
    Fault.LONG_ECHO: (
        "The echo is longer than the filter's tail, so its end is left over. Raise tail_ms "
        "(--tail-ms); `aec identify` suggests a value."
    ),
    Fault.INTERNAL_ERROR: (
        "The canceller had a numerical error and has reset itself. It is learning the echo again. "
        "This is a bug in aec: please report it, with the audio if you can."
    ),
    Fault.CAPTURE_PAUSED: (
        "Seconds of mic audio were missing while the far queue played, and echo leaked until the "
        "queue had caught up. After a pause in capture, call skip() with its length."
    ),
    Fault.NO_PATH: (
        "No echo of the far end was found in the mic, so the path is zero. "
        "Check that the two files belong together and that the loudspeaker was on."
    ),
    Fault.PATH_CUT_OFF: "The echo still rings where the path ends. Raise --tail-ms.",
    Fault.POOR_FIT: (
        "One fixed path explains little of the mic, so the figures are rough. Keep the devices "
        "still, the room quiet and the volume moderate, or measure with --probe."
    ),
    Fault.UNDERFITTED: (
        "The adaptive algorithm fits much worse than this recording allows. It needs a longer "
        "excitation that is more like noise; the default, batch, takes any."
    ),
}


def _first_sentence(text: str) -> str:
    return text.partition(". ")[0]


_BY_FIRST_SENTENCE = {_first_sentence(text): fault for fault, text in _TEXTS.items()}


def fault_of_warning(warning: str) -> Fault | None:
    """None for a warning that has no code, such as one about a file."""
    return _BY_FIRST_SENTENCE.get(_first_sentence(warning))
