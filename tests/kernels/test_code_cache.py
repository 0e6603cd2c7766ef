"""What the cache of compiled code keeps, and what it removes."""

import os

from aec.kernels import code_cache


def test_only_entries_that_have_long_been_unused_are_removed(tmp_path, monkeypatch):
    def fetch(name, content):
        return code_cache.cached(name, lambda: (name, content))

    monkeypatch.setattr(code_cache, "cache_folder", lambda: tmp_path)
    for name in ("used.bin", "unused.bin"):
        fetch(name, b"old")
    (tmp_path / "notes.txt").touch()
    for path in tmp_path.iterdir():
        os.utime(path, (0, 0))
    assert fetch("used.bin", b"new") == b"old"
    fetch("another.bin", b"new")
    assert (fetch("used.bin", b"new"), fetch("unused.bin", b"new")) == (b"old", b"new")
    assert (tmp_path / "notes.txt").exists()
