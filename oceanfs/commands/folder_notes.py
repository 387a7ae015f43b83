"""The files in a state directory by which commands and a stopped daemon tell each other things."""

from contextlib import suppress
from pathlib import Path

import trio

from oceanfs.api.nesting import ListNested
from oceanfs.commands.handlers import Context
from oceanfs.commands.membership.relay import follow_relay_note
from oceanfs.commands.nesting.listing import list_nested
from oceanfs.errors import OceanError
from oceanfs.statedir.directory import StateDirectory
from oceanfs.statedir.nested_places import record_place, recorded_place
from oceanfs.statedir.volume_mark import mark_volume

PLACES_INTERVAL_S = 2
LAST_RECORD_S = 1


async def exchange_notes(context: Context) -> None:
    """Call it before the first request is answered. With a full disk it is left for the next start."""
    with suppress(OceanError, OSError):
        mark_volume(context.state, context.device.ledger.tip.volume)
    with suppress(OceanError, OSError):
        await follow_relay_note(context)


async def keep_places(context: Context) -> None:
    """Writes down where each nested folder is shown, soon after any change and at the end."""
    if (workspace := context.device.workspace) is None:
        return
    signals, nested = workspace.changed | context.device.ledger.changed | context.nested.changed, context.nested
    await nested.changed.until(lambda: nested.running or nested.failures)
    try:
        while True:
            firings = signals.firings
            await _record_places(context)
            await trio.sleep(PLACES_INTERVAL_S)
            await signals.until_changed(lambda: signals.firings, firings)
    finally:
        with trio.CancelScope(shield=True, deadline=trio.current_time() + LAST_RECORD_S):
            await _record_places(context)


async def _record_places(context: Context) -> None:
    with suppress(OceanError, OSError):
        for entry in await list_nested(context, ListNested()):
            if entry != recorded_place(state := StateDirectory(Path(entry.state))):
                record_place(state, entry)
