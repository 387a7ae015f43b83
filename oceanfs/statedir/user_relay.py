"""The relay that a user has named for all their folders, and the note by which a folder that is not running gets it."""

import json
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path

from oceanfs.api.folder_names import folders_directory
from oceanfs.encoding.shapes import Malformed, build
from oceanfs.statedir.directory import StateDirectory, make_durably, write_private

RELAY_NOTE_FORMAT = 1


@dataclass(frozen=True, slots=True)
class RelayNote:
    """Asks a daemon to name a volume's relay when it starts, if its device is an admin."""

    address: str
    replaces: bool
    """If not, a volume that has a relay keeps it."""


def user_relay() -> str | None:
    """Returns None if the user has never named one for all folders, and "" if they took it away."""
    with suppress(OSError, ValueError):
        return _user_file().read_text().strip()
    return None


def keep_user_relay(address: str) -> None:
    make_durably(_user_file().parent, 0o700)
    write_private(_user_file(), f"{address}\n".encode())


def relay_note(state: StateDirectory) -> RelayNote | None:
    with suppress(OSError, ValueError, Malformed):
        fields = json.loads(state.relay_note_file.read_bytes())
        if isinstance(fields, dict) and fields.pop("format", None) == RELAY_NOTE_FORMAT:
            return build(RelayNote, fields)
    return None


def leave_relay_note(state: StateDirectory, note: RelayNote) -> None:
    write_private(state.relay_note_file, json.dumps({"format": RELAY_NOTE_FORMAT, **asdict(note)}).encode())


def _user_file() -> Path:
    return folders_directory() / ".relay"  # which is no folder's name
