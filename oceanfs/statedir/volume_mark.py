"""A file that says which volume a state directory has, or is joining, so that nobody need open its store to know."""

from contextlib import suppress

from oceanfs.statedir.directory import StateDirectory, write_private


def marked_volume(state: StateDirectory) -> bytes | None:
    with suppress(OSError, ValueError):
        return bytes.fromhex(state.volume_file.read_text())
    return None


def mark_volume(state: StateDirectory, volume: bytes) -> None:
    if marked_volume(state) != volume:
        write_private(state.volume_file, f"{volume.hex()}\n".encode())
