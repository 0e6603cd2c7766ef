import pytest
import soundfile

from tests.signals import RATE, room, speech
from tools.simulation.corpus import KINDS


@pytest.fixture(scope="session")
def corpus_folder(tmp_path_factory):
    """Two synthetic clips of each kind that the simulation needs."""
    folder = tmp_path_factory.mktemp("corpus")
    for kind in KINDS:
        (folder / kind).mkdir()
        for seed in range(2):
            clip = room(seed=seed) if kind == "rooms" else speech(3, seed=seed)
            soundfile.write(folder / kind / f"{seed}.wav", clip, RATE)
    return folder
