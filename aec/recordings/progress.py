"""How long work tells its caller where it is."""

from collections.abc import Callable

# Told what is being done, how much of it is done, and of how much if that is known.
Progress = Callable[[str, float, float | None], None]


def unshown(label: str, done: float, total: float | None) -> None:
    """The `Progress` of a caller who is not watching."""
