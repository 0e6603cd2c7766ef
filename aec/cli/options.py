"""Options that several commands share."""

import functools
from collections.abc import Callable, Iterable
from dataclasses import fields
from pathlib import Path
from typing import Any

import click

from aec import limits
from aec.files.raw import RAW_FORMATS

Command = Callable[..., Any]

PATH = click.Path(path_type=Path, readable=False)  # the readers and writers explain faults better

json_option = click.option(
    "--json", "as_json", is_flag=True, help="Print the result as one JSON object."
)
log_option = click.option(
    "--log", type=PATH, metavar="CSV", help="Write echo removed, levels and delay every 100 ms."
)
plot_option = click.option(
    "--plot", type=PATH, metavar="PNG", help="Draw the signals, echo removed and the echo path."
)
true_path_option = click.option(
    "--true-path",
    type=PATH,
    metavar="WAV",
    help="The real echo path, to measure the learned one's error against (NMSD, the normalised "
    "mean square deviation).",
)


class AdvancedOption(click.Option):
    """An option that few users need. `GroupedCommand` lists these last."""

    def get_help_extra(self, ctx: click.Context) -> Any:
        extra = super().get_help_extra(ctx)
        if isinstance(self.type, click.FloatRange) and self.type.max is not None:
            extra["range"] = f"{self.type.min:g}<=x<={self.type.max:g}"  # not 1000000000.0
        return extra


class GroupedCommand(click.Command):
    """A command whose help has a section of its own for the advanced options."""

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        sections: dict[str, list[tuple[str, str]]] = {"Options": [], "Advanced options": []}
        for parameter in self.get_params(ctx):
            if row := parameter.get_help_record(ctx):
                advanced = isinstance(parameter, AdvancedOption)
                sections["Advanced options" if advanced else "Options"].append(row)
        for title, rows in sections.items():
            if rows:
                with formatter.section(title):
                    formatter.write_dl(rows)


# By the name that `EchoCanceller` gives each. One that is not given keeps the canceller's default.
_CANCELLER_OPTIONS = {
    "strength": click.option(
        "--strength",
        type=click.FloatRange(0, 1),
        metavar="X",
        help=f"Suppression, gentle (0) to aggressive (1); {limits.DEFAULT_STRENGTH} by default.",
    ),
    "denoise": click.option(
        "--denoise", is_flag=True, default=None, help="Also remove the room's noise and rumble."
    ),
    "agc": click.option(
        "--agc",
        is_flag=True,
        default=None,
        help="Also bring the voice to a steady level (automatic gain control).",
    ),
    "suppress": click.option(
        "--no-suppress",
        "suppress",
        flag_value=False,
        default=True,
        help="Only subtract the predicted echo; do not suppress what is left of it.",
    ),
    "tail_ms": click.option(
        "--tail-ms",
        type=click.IntRange(limits.MIN_TAIL_MS, limits.MAX_TAIL_MS),
        metavar="MS",
        help=f"How long the room's echo lasts; {limits.DEFAULT_TAIL_MS} by default.",
    ),
    "max_delay_ms": click.option(
        "--max-delay-ms",
        type=click.IntRange(0, limits.MAX_DELAY_MS),
        metavar="MS",
        help=f"The longest echo delay to search for; {limits.DEFAULT_MAX_DELAY_MS} by default.",
    ),
    "engine": click.option(
        "--engine",
        cls=AdvancedOption,
        type=click.Choice(limits.ENGINES),
        help="Adapt the filter every 10 ms (block, the default), or at every sample, which is "
        "slower.",
    ),
    "gamma": click.option(
        "--gamma",
        cls=AdvancedOption,
        type=click.FloatRange(limits.MIN_GAMMA, limits.MAX_GAMMA),
        metavar="X",
        help="The filter ignores errors well over X times their typical size as impulses; "
        f"{limits.DEFAULT_GAMMA:g} by default.",
    ),
    "epsilon": click.option(
        "--epsilon",
        cls=AdvancedOption,
        type=click.FloatRange(limits.MIN_EPSILON, limits.MAX_EPSILON),
        metavar="X",
        help="If the loudspeaker's signal is recorded with noise: the power of the microphone's "
        "noise over the power of that noise.",
    ),
}

_RAW_OPTIONS = (
    click.option(
        "--raw-rate",
        type=click.IntRange(limits.MIN_FILE_RATE, limits.MAX_FILE_RATE),
        metavar="HZ",
        help="Read files without a header as raw PCM at this rate.",
    ),
    click.option(
        "--raw-format",
        type=click.Choice(list(RAW_FORMATS), case_sensitive=False),
        metavar="NAME",
        help=f"Their samples: {', '.join(RAW_FORMATS)}; the first by default.",
    ),
    click.option(
        "--raw-channels",
        type=click.IntRange(1, limits.MAX_FILE_CHANNELS),
        metavar="N",
        help="Their channels; 1 by default, or 2 for a file that holds both signals.",
    ),
)


def canceller_options(command: Command) -> Command:
    """Add the canceller's options to a `GroupedCommand`, which gets them as the dict `options`."""

    @functools.wraps(command)
    def gather(**arguments: Any) -> Any:
        values = {name: arguments.pop(name) for name in _CANCELLER_OPTIONS}
        options = {name: value for name, value in values.items() if value is not None}
        return command(options=options, **arguments)

    return _apply(_CANCELLER_OPTIONS.values(), gather)


def selection_options(command: Command) -> Command:
    """Add the options that say what to read from files. The command gets them as `selection`."""
    roles = (("mic", "microphone"), ("far", "loudspeaker's signal"))
    options = [
        click.option(
            f"--{name}-channel",
            metavar="N[,N]",
            callback=_parse_channels,
            help=f"The channels that hold the {meaning}, counted from 1.",
        )
        for name, meaning in roles
    ]
    options += [
        click.option(
            f"--{name}-track",
            type=click.IntRange(1),
            metavar="N",
            help=f"The audio track of a video or M4A that holds the {meaning}, counted from 1.",
        )
        for name, meaning in roles
    ]

    @functools.wraps(command)
    def gather(**arguments: Any) -> Any:
        from aec.files.selection import Selection

        chosen = {field.name: arguments.pop(field.name) for field in fields(Selection)}
        return command(selection=Selection(**chosen), **arguments)

    return _apply([*options, *_RAW_OPTIONS], gather)


def _apply(options: Iterable[Any], command: Command) -> Command:
    for option in reversed(list(options)):
        command = option(command)
    return command


def _parse_channels(
    context: click.Context, parameter: click.Parameter, text: str | None
) -> tuple[int, ...] | None:
    try:
        return None if text is None else tuple(int(part) for part in text.split(","))
    except ValueError:
        raise click.BadParameter(f"{text!r} is not a channel; write 1, or 1,2 for two") from None
