"""python -m tools.agents --help"""

from pathlib import Path
from typing import Any

import click
import numpy as np

from tools.agents.assistant import converse_with_assistant
from tools.agents.clock import simulate
from tools.agents.conversation import Tally, converse, speech_from


@click.command()
@click.argument("framework", type=click.Choice(["assistant", "livekit", "pipecat"]))
@click.argument("speech", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.option("--minutes", type=click.FloatRange(0, 50, min_open=True), default=10.0)
@click.option("--seed", type=click.IntRange(0), default=0, help="Picks the room and the speech.")
def main(framework: str, speech: Path, minutes: float, seed: int) -> None:
    """Count how often a bot interrupts itself, and how many barge-ins it misses.

    `assistant` is the example for aec.Duplex. The frameworks run with and without aec. SPEECH is a
    folder of clean speech. The clock is simulated, so load does not change the result.
    """
    click.echo("| | Replies | Stopped by its own echo | Barge-ins missed |\n|---|---|---|---|")
    if framework == "assistant":
        voices = speech_from(speech, np.random.default_rng(seed))
        _print_row("assistant", tally := converse_with_assistant(voices, 60 * minutes, seed))
        if times_s := tally.reaction_times_s:
            click.echo(
                f"\nFrom a barge-in to interrupt(): median {np.median(times_s):.2f} s, "
                f"longest {max(times_s):.2f} s"
            )
        return
    open_call = _call_opener(framework)

    async def talk(cancel: bool) -> Tally:
        async with open_call(cancel, seed) as (bot, caller):
            return await converse(bot, caller, speech, 60 * minutes, seed)

    for name, cancel in (("with aec", True), ("without", False)):
        _print_row(f"{framework}, {name}", simulate(talk(cancel)))


def _print_row(name: str, tally: Tally) -> None:
    missed = f"{tally.missed} of {tally.barge_ins}"
    click.echo(f"| {name} | {tally.replies} | {tally.self_interruptions} | {missed} |")


def _call_opener(framework: str) -> Any:
    try:
        if framework == "livekit":
            from tools.agents.livekit_bot import livekit_call

            return livekit_call
        from loguru import logger

        logger.disable("pipecat")
        from tools.agents.pipecat_bot import pipecat_call

        return pipecat_call
    except ImportError as error:
        raise click.ClickException(f'{error}; run: pip install ".[livekit,agent-tests]"') from error


if __name__ == "__main__":
    main()
