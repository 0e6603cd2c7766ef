"""`--state`: keeps what the canceller has learned from one run to the next."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING

import click

from aec.cli.options import PATH
from aec.cli.terminal import print_warnings
from aec.files.atomic import check_destinations

if TYPE_CHECKING:
    from aec.canceller import EchoCanceller

state_option = click.option(
    "--state",
    type=PATH,
    metavar="FILE",
    help="Start with the echo learned in FILE, if it exists, and save it there at the end.",
)


@contextmanager
def keeping_state(canceller: "EchoCanceller", path: Path | None) -> Iterator[None]:
    """The command's options hold, not the file's. A file that is no saved state is refused."""
    if path is None:
        yield
        return
    from aec.canceller import adopt_saved

    check_destinations([path])
    unsuitable = path.exists() and path.stat().st_size > 0 and not adopt_saved(canceller, path)
    if unsuitable:
        print_warnings(
            [
                "The saved state is for another sample rate, loudspeaker count or delay limit. "
                f"The echo is learned again, and {path} is replaced at the end."
            ]
        )
    try:
        yield
    except BaseException:
        # What was learned before a device failed is still good. But a run that could not start
        # must not replace a state that it did not use, and the first error is the one to report.
        if not unsuitable:
            with suppress(OSError):
                canceller.save(path)
        raise
    canceller.save(path)
