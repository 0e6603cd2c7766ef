"""Which edits change a kernel's digest. One that is missed would run stale code."""

import pytest

from aec.kernels import fingerprint, syntax_digest

SOURCES = {
    "aec.main": """
from aec import whole
from aec.parts import helper as renamed, UNUSED
LOW, HIGH = 1, 2
TABLE = [3]
TABLE[0] = 4
def run(x: int):
    "Text."
    return renamed(x) + whole.USED + HIGH + TABLE[0]  # comment
def make():
    return UNUSED
""",
    "aec.parts": """
from .whole import SCALE
UNUSED = 5
def helper(x, offset=6):
    return x * SCALE + offset
def other(x):
    return x
""",
    "aec.whole": "USED = 7\nSCALE: float = 8\nSPARE = 9\n",
}


@pytest.fixture
def digest(monkeypatch):
    """Gives the digest after replacing one text by another in SOURCES."""

    def after(old="", new=""):
        def read(module):
            return fingerprint.Source(SOURCES[module].replace(old, new), "aec", [])

        assert any(old in text for text in SOURCES.values())
        monkeypatch.setattr(syntax_digest, "read_source", read)
        syntax_digest._parse.cache_clear()
        return syntax_digest.syntax_digest("aec.main", "run")

    monkeypatch.setattr(syntax_digest, "path_of", SOURCES.get)
    monkeypatch.setattr(syntax_digest, "_compiler_names", list)
    yield after
    syntax_digest._parse.cache_clear()


@pytest.mark.parametrize(
    ("old", "new"),
    [
        *((digit, "0") for digit in "24678"),
        ("= 8", "= 8.0"),
        ("x * SCALE", "SCALE * x"),
        ("helper as", "other as"),
        ("SPARE = 9", "USED += 1"),
    ],
)
def test_an_edit_to_what_the_kernel_uses_changes_it(old, new, digest):
    assert digest(old, new) != digest()


@pytest.mark.parametrize(
    ("old", "new"),
    [
        *((digit, "0") for digit in "59"),
        ("Text.", "Other."),
        ("comment", "remark"),
        ("x: int", "x"),
        ("return UNUSED", "pass"),
        ("x * SCALE", "(x\n*SCALE)"),
    ],
)
def test_other_edits_do_not(old, new, digest):
    assert digest(old, new) == digest()
