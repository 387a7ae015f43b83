"""Says where the folders that are nested in one are shown, also while their daemon is stopped."""

import json
from contextlib import suppress

from oceanfs.api.call import call
from oceanfs.api.nesting import ListNested, NestedEntry
from oceanfs.api.steps import run_blocking
from oceanfs.encoding.shapes import Malformed, build
from oceanfs.errors import OceanError
from oceanfs.statedir.directory import StateDirectory, write_private

PLACE_FORMAT = 1


def nested_places(state: StateDirectory, patience_s: float) -> tuple[NestedEntry, ...]:
    """Asks the daemon, and if that is stopped or frozen, goes by what it last recorded."""
    if not (nested := state.nested_states()):
        return ()
    with suppress(OceanError, TimeoutError):
        return run_blocking(call(state.path, ListNested()), patience_s)
    return tuple(map(recorded_place, nested))


def recorded_place(nested: StateDirectory) -> NestedEntry:
    with suppress(OSError, ValueError, Malformed):
        fields = json.loads(nested.place_file.read_bytes())
        if isinstance(fields, dict) and fields.pop("format", None) == PLACE_FORMAT:
            return build(NestedEntry, {**fields, "state": str(nested.path)})
    return NestedEntry(str(nested.path), None, nested.path.name)


def record_place(nested: StateDirectory, entry: NestedEntry) -> None:
    fields = {"path": entry.path, "name": entry.name, "is_unshared": entry.is_unshared}
    write_private(nested.place_file, json.dumps({"format": PLACE_FORMAT, **fields}).encode())
