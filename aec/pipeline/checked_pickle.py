"""A pickle behind a checksum, which is tested before any of the pickle is interpreted.

The kernel checks no bounds, so a damaged index in a canceller's state could crash the process.
"""

import pickle
import zlib
from typing import Any

_CHECKSUM_BYTES = 4
_PROTOCOL = 5  # fixed, so that every supported Python reads what another wrote


def dumps(state: dict[str, Any]) -> bytes:
    data = pickle.dumps(state, _PROTOCOL)
    return _checksum(data) + data


def loads(checked: bytes) -> dict[str, Any]:
    checksum, data = checked[:_CHECKSUM_BYTES], checked[_CHECKSUM_BYTES:]
    if checksum != _checksum(data):
        raise ValueError("the pickle of this canceller is damaged; make a new canceller")
    return pickle.loads(data)


def _checksum(data: bytes) -> bytes:
    return zlib.crc32(data).to_bytes(_CHECKSUM_BYTES)
