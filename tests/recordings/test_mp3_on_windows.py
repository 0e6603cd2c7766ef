"""On Windows, libsndfile fails the read that meets the end of a pipe."""

import numpy as np
import soundfile

from aec.files.reader import AudioFile
from tests.signals import RATE, speech

SYSTEM_ERROR = 2


def test_the_end_of_an_mp3_is_no_damage_but_an_early_end_is(tmp_path, monkeypatch):
    path = tmp_path / "call.mp3"
    soundfile.write(path, speech(3), RATE)
    expected, read = AudioFile(path).read(), soundfile.SoundFile.read

    def read_as_on_windows(file, out):
        if len(block := read(file, out=out)) < len(out):
            raise soundfile.LibsndfileError(SYSTEM_ERROR)
        return block

    monkeypatch.setattr(soundfile.SoundFile, "read", read_as_on_windows)
    np.testing.assert_array_equal((whole := AudioFile(path)).read(), expected)
    assert whole.warnings == []
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    (half := AudioFile(path)).read()
    assert "cut short" in half.warnings[0]
