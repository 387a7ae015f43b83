"""The one file that a relay keeps, so that its address outlasts a restart."""

from pathlib import Path

from oceanfs.errors import OceanError
from oceanfs.keys.identity import Identity
from oceanfs.statedir.directory import make_durably
from oceanfs.statedir.key_file import load_identity, save_identity

KEY_FILE = "relay.key"


def load_relay_key(directory: Path) -> Identity | None:
    if not (path := directory / KEY_FILE).exists():
        return None
    try:
        return load_identity(path)
    except OceanError:
        raise OceanError(
            f"{path} is damaged, or from a newer OceanFS; put it back from a backup, or delete it for a new address."
        ) from None


def save_relay_key(directory: Path, identity: Identity) -> None:
    make_durably(directory, 0o700)
    save_identity(directory / KEY_FILE, identity)
