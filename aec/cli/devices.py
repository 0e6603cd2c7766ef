"""`aec devices`: the sound devices that `aec live` can use."""

import click

from aec.io.devices import list_devices


@click.command("devices")
def command() -> None:
    """List audio devices.

    Other commands take a device by its index or by any part of its name.
    """
    from rich.console import Console
    from rich.table import Column, Table

    numbers = (Column(title, justify="right") for title in ("inputs", "outputs", "rate"))
    table = Table(
        "index", Column("name", overflow="fold"), "host API", *numbers, "default", box=None
    )
    for device in list_devices():
        roles = ["input"] * device.default_input + ["output"] * device.default_output
        facts = (device.index, device.name, device.host_api, device.inputs, device.outputs)
        table.add_row(*map(str, facts), str(device.default_rate), ", ".join(roles))
    Console(markup=False, emoji=False, highlight=False).print(table)
