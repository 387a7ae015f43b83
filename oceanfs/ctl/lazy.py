"""pin, unpin, evict, hold, unhold."""

import click

from oceanfs.ctl import suggestions
from oceanfs.ctl.options import seconds
from oceanfs.ctl.output import in_time, in_units, json_option, remark, say, say_json
from oceanfs.ctl.target import Target, pass_target
from oceanfs.ctl.waiting import waiting
from oceanfs.errors import OceanError


@click.command()
@click.argument("path", required=False, shell_complete=suggestions.files)
@json_option
@pass_target
def pin(target: Target, path: str | None, as_json: bool) -> None:
    """Keep PATH whole on this lazy device, wherever it is moved, and fetch it now. With no PATH, list the pins."""
    client = target.client(path)
    if path is not None:
        advice = "What has arrived is kept, and the daemon goes on fetching; pin it again to wait for the rest."
        with waiting(client.state, "pin", advice, inside := target.in_volume(path)):
            client.pin(inside)
        remark(f"Pinned {path}." if client.status().lazy else f"{path} is here; this device keeps every file anyway.")
    if as_json:
        say_json(client.pins())
    elif path is None:
        for pinned in (pins := client.pins()):
            say(pinned)
        if not pins:
            remark("Nothing is pinned.")


@click.command()
@click.argument("path", shell_complete=suggestions.files)
@pass_target
def unpin(target: Target, path: str) -> None:
    """Let PATH be evicted again. This also removes any pins below it."""
    target.client(path).unpin(target.in_volume(path))
    remark(f"Unpinned {path}.")


@click.command()
@click.argument("path", shell_complete=suggestions.files)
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


@click.command()
@click.argument("device", shell_complete=suggestions.devices)
@click.argument("path", required=False, shell_complete=suggestions.files)
@click.option("--for", "duration_s", metavar="DURATION", default="1h", callback=seconds, help="Default: 1h.")
@json_option
@pass_target
def hold(target: Target, device: str, path: str | None, duration_s: float, as_json: bool) -> None:
    """Ask DEVICE to keep PATH, or the whole volume, for a time. Asking again starts the time anew."""
    granted = target.client(path).hold(device, "" if path is None else target.in_volume(path), duration_s=duration_s)
    if as_json:
        say_json(granted)
    limit = ", which is as long as it allows" * (granted.duration_s < int(duration_s))
    remark(f"{device} holds {path or 'the volume'} for {in_time(granted.duration_s)}{limit}.")
    if not granted.complete:
        raise OceanError(f"{device} has not fetched all of that yet; it goes on trying, so ask again later.")


@click.command()
@click.argument("device", shell_complete=suggestions.devices)
@click.argument("path", required=False, shell_complete=suggestions.files)
@pass_target
def unhold(target: Target, device: str, path: str | None) -> None:
    """Tell DEVICE that it need no longer hold PATH, or anything, for this device."""
    target.client(path).unhold(device, None if path is None else target.in_volume(path))
    remark(f"{device} no longer holds {path or 'anything'} for this device.")


COMMANDS = (pin, unpin, evict, hold, unhold)
