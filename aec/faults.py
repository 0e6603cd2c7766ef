"""What can be wrong with the input. docs/troubleshooting.md has the same list."""

from enum import Enum


class Fault(Enum):
    """Code passes these around; the text is taken last, for `Stats.warnings`.

    No text holds a changing figure, so that a live display can show each one once.
    """

    SILENT_REFERENCE = (
        "The reference (far) is silent, so nothing is cancelled. If the loudspeaker was playing, "
        "pass the signal that is sent to it."
    )
    SILENT_MIC = (
        "The mic gives nothing but zeros. Unmute it, or choose another input; on macOS, allow "
        "this program to use the microphone under Privacy & Security."
    )
    MISREAD_BYTES = (
        "The samples look like bytes of float32 or int32, but bytes are read as int16. Convert "
        "them, or pass a NumPy array of their real type."
    )
    SAME_SIGNAL = (
        "Mic and far are the same signal, so everything is removed. Pass the microphone as mic and "
        "the loudspeaker's signal as far."
    )
    SWAPPED = (
        "Mic and far seem to be swapped: far holds an echo of mic. Give the microphone first and "
        "the loudspeaker's signal second."
    )
    LATE_REFERENCE = (
        "The reference (far) arrives after its echo, so the echo cannot be predicted. Take the "
        "reference earlier, before it is played, or delay the mic. If capture was "
        "paused, call clear_far()."
    )
    NO_ECHO = (
        "No echo found: nothing in mic matches far. With a headset that is normal; otherwise check "
        "that far is what was played, and that the delay is under max_delay_ms."
    )
    CLIPPING = (
        "The mic is clipping, and clipped echo cannot be subtracted. Lower the microphone gain or "
        "the loudspeaker volume."
    )
    BROKEN_SAMPLES = (
        "Some samples were NaN, infinite or far beyond full scale, and were taken as silence. "
        "Check the source; float audio should lie within ±1."
    )
    STRONG_DRIFT = (
        "Strong clock drift between mic and far (see drift_ppm). It is compensated, but check "
        "their sample rates, or use one device for both."
    )
    LONG_ECHO = (
        "The echo is longer than the filter's tail, so its end is left over. Raise tail_ms "
        "(--tail-ms); `aec identify` suggests a value."
    )

    # Of `aec identify`
    NO_PATH = (
        "No echo of the far end was found in the mic, so the path is zero. "
        "Check that the two files belong together and that the loudspeaker was on."
    )
    PATH_CUT_OFF = "The echo still rings where the path ends. Raise --tail-ms."
    POOR_FIT = (
        "One fixed path explains little of the mic, so the figures are rough. Keep the devices "
        "still, the room quiet and the volume moderate, or measure with --probe."
    )

    @property
    def text(self) -> str:
        return self.value
