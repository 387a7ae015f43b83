"""An exported recovery key. It is text, so that it can be printed, pasted or kept in a password manager."""

import os
import re
import stat
from contextlib import suppress
from pathlib import Path

from blake3 import blake3

from oceanfs.blocks.packs import sync_directory
from oceanfs.errors import OceanError
from oceanfs.history.roster import Aguid
from oceanfs.keys.identity import Identity, Seed

FORMAT = 1
MAX_FILE_BYTES = 64 << 10
_PATTERN = r"oceanfs-recovery-key-([0-9]{1,9}):((?:\s*[0-9a-f]){136})"


def write_recovery_key(path: Path, volume: Aguid, key: Identity) -> None:
    digits = (volume + key.seed + _checksum(volume + key.seed)).hex()
    text = (
        "Whoever has this key and a copy of the volume can read it and take it over. Keep it apart from the devices.\n"
        f"oceanfs-recovery-key-{FORMAT}:\n" + "".join(f"{digits[at : at + 34]}\n" for at in range(0, len(digits), 34))
    )
    try:
        descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
    except FileExistsError:
        raise OceanError(
            f"{str(path)!r} exists, and a key is never written over a file; choose another name."
        ) from None
    try:
        with open(descriptor, "w") as file:
            file.write(text)
            file.flush()
            os.fsync(descriptor)
    except OSError:
        path.unlink()
        raise
    with suppress(OSError):  # not every filesystem of a memory stick can
        sync_directory(path.parent)


def read_recovery_key(path: Path, volume: Aguid) -> Identity:
    shown, data = repr(str(path)), b""
    if stat.S_ISREG(path.stat().st_mode):
        with path.open("rb") as file:
            data = file.read(MAX_FILE_BYTES)
    text = data.replace(b"\0", b"").decode("ascii", "ignore").lower()  # whatever encoding it was saved in
    if (version := re.search(r"oceanfs-recovery-key-([0-9]{1,9}):", text)) is None:
        raise OceanError(f"{shown} is not a recovery key; give a file that `oceanfs-ctl key export` wrote.")
    if int(version[1]) != FORMAT:
        raise OceanError(f"{shown} has format {version[1]} and this OceanFS reads {FORMAT}; upgrade it.")
    found = re.search(_PATTERN, text)
    raw = b"" if found is None else bytes.fromhex("".join(found[2].split()))
    if raw[64:] != _checksum(raw[:64]):
        raise OceanError(f"The key in {shown} is damaged or mistyped; check it against another copy.")
    if raw[:32] != volume:
        raise OceanError(f"{shown} is the key of another volume; give this volume's, or check --state.")
    return Identity(Seed(raw[32:64]))


def _checksum(data: bytes) -> bytes:
    return blake3(data).digest(4)
