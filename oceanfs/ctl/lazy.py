"""pin, unpin, evict."""

import click

from oceanfs.ctl.output import in_units, json_option, remark, say, say_json
from oceanfs.ctl.target import Target, pass_target


@click.command()
@click.argument("path", required=False)
@json_option
@pass_target
def pin(target: Target, path: str | None, as_json: bool) -> None:
    """Keep PATH whole on this lazy device, wherever it is moved, and fetch it now. With no PATH, list the pins."""
    client = target.client(path)
    if path is not None:
        client.pin(target.in_volume(path))
        remark(f"Pinned {path}." if client.status().lazy else f"{path} is here; this device keeps every file anyway.")
    if as_json:
        say_json(client.pins())
    elif path is None:
        for pinned in (pins := client.pins()):
            say(pinned)
        if not pins:
            remark("Nothing is pinned.")


@click.command()
@click.argument("path")
@pass_target
def unpin(target: Target, path: str) -> None:
    """Let PATH be evicted again. This also removes any pins below it."""
    target.client(path).unpin(target.in_volume(path))
    remark(f"Unpinned {path}.")


@click.command()
@click.argument("path")
@json_option
@pass_target
def evict(target: Target, path: str, as_json: bool) -> None:
    """Drop this lazy device's copy of PATH. It stays in the volume, and is fetched again when it is used."""
    evicted = target.client(path).evict(target.in_volume(path))
    if as_json:
        say_json(evicted)
    remark(f"Freed {in_units(evicted.freed_bytes)}.")
    if evicted.uncommitted_bytes:
        remark(f"Kept {in_units(evicted.uncommitted_bytes)} that has not committed yet.")
    if evicted.pinned_bytes:
        remark(f"Kept {in_units(evicted.pinned_bytes)} that is pinned.")


COMMANDS = (pin, unpin, evict)
