"""python -m tools.agents --help"""

from pathlib import Path
from typing import Any

import click

from tools.agents.clock import simulate
from tools.agents.conversation import Tally, converse


@click.command()
@click.argument("framework", type=click.Choice(["livekit", "pipecat"]))
@click.argument("speech", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.option("--minutes", type=click.FloatRange(0, 50, min_open=True), default=10.0)
@click.option("--seed", type=click.IntRange(0), default=0, help="Picks the room and the talk.")
def main(framework: str, speech: Path, minutes: float, seed: int) -> None:
    """Count a bot's false and missed interruptions, with and without aec.

    SPEECH is a folder of clean speech. The clock is simulated, so the machine's load does not
    change the result.
    """
    open_call = _call_opener(framework)

    async def talk(cancel: bool) -> Tally:
        async with open_call(cancel, seed) as (bot, caller):
            return await converse(bot, caller, speech, 60 * minutes, seed)

    click.echo("| | Turns | Stopped by its own echo | Interruptions missed |\n|---|---|---|---|")
    for name, cancel in (("with aec", True), ("without", False)):
        tally = simulate(talk(cancel))
        click.echo(
            f"| {framework}, {name} | {tally.turns} | {tally.self_interruptions} "
            f"| {tally.missed} of {tally.interruptions} |"
        )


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
