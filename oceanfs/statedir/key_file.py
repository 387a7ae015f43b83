"""The file with the device's one secret. The volume's key is stored only wrapped for this one."""

from dataclasses import dataclass
from pathlib import Path

from oceanfs.encoding.records import decode, encode
from oceanfs.encoding.shapes import Malformed, NewerFormat
from oceanfs.errors import OceanError
from oceanfs.keys.identity import Identity, Seed
from oceanfs.statedir.directory import write_private


@dataclass(frozen=True, slots=True)
class DeviceKey:
    """The record in a key file."""

    seed: Seed


def save_identity(path: Path, identity: Identity) -> None:
    write_private(path, encode(DeviceKey(identity.seed)))


def load_identity(path: Path) -> Identity:
    try:
        return Identity(decode(DeviceKey, path.read_bytes()).seed)
    except NewerFormat:
        raise
    except (FileNotFoundError, Malformed):
        raise OceanError(f"{path} is missing or damaged; put it back from a backup, or join as a new device.") from None
