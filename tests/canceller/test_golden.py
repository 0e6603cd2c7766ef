"""The output and the network's features against stored ones. See tests/golden.py to renew them."""

import numpy as np
import pytest

from tests import golden
from tests.signals import ratio_db

# Processors round differently. An adaptive filter carries that along, and it can move one of the
# network's 8-bit activations by a step. The levels v2 and v3 of x86-64 agree to 54 dB and 0.012.
MIN_AGREEMENT_DB = 40
MAX_FEATURE_ERROR = 0.05  # RMS in any row of bands; features span about ±1


def differences(case, **changed_options):
    """The names of the vectors that differ by more than rounding explains."""

    def agrees(name, stored, measured):
        if name.endswith("output"):
            return ratio_db(stored, measured - stored) > MIN_AGREEMENT_DB
        rows = np.split(measured - stored, range(64, stored.shape[1], 64), axis=1)
        return max(np.sqrt(np.mean(row**2)) for row in rows) < MAX_FEATURE_ERROR

    with np.load(golden.FILE) as stored:
        vectors = golden.measure(case, **changed_options).items()
        return [name for name, v in vectors if not agrees(name, stored[name].astype("f4"), v)]


@pytest.mark.parametrize("case", golden.CASES)
def test_the_canceller_gives_its_golden_vectors(case):
    assert not differences(case), "if the change is intended, run: python -m tests.golden"


def test_a_change_to_the_suppressor_or_the_filter_is_noticed():
    assert differences("default", strength=1) == ["default_output"]
    assert "default_features" in differences("default", gamma=2)
    assert differences("filter", gamma=2) == ["filter_output"]
