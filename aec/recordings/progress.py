"""The callback by which long work reports its progress."""

from collections.abc import Callable

# Called with what is being done, how much of it is done, and of how much if that is known.
Progress = Callable[[str, float, float | None], None]


def unshown(label: str, done: float, total: float | None) -> None:
    """The `Progress` of a caller that shows none."""
