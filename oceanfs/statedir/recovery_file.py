"""An exported recovery key. It is text, so that it can be printed, pasted or kept in a password manager."""

import os
import re
from contextlib import suppress
from pathlib import Path

from blake3 import blake3

from oceanfs.errors import OceanError
from oceanfs.history.roster import Aguid, Roster
from oceanfs.keys.identity import Identity, Seed
from oceanfs.syscalls import sync_directory

FORMAT = 1
_DIGITS = 136


def write_recovery_key(path: Path, volume: Aguid, key: Identity) -> None:
    digits = (volume + key.seed + _checksum(volume + key.seed)).hex()
    text = (
        "Whoever has this key and a copy of the volume can read it and take it over. Keep it apart from the devices.\n"
        f"oceanfs-recovery-key-{FORMAT}:\n" + "".join(f"{digits[at : at + 34]}\n" for at in range(0, len(digits), 34))
    )
    try:
        descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
    except FileExistsError:
        refusal = f"{str(path)!r} exists, and a key is never written over a file; choose another name."
        raise OceanError(refusal) from None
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


def recovery_key_in(data: bytes, volume: Aguid, roster: Roster | None = None) -> Identity:
    """A shared folder takes its parent's keys, whose files name the parent. So a key in the `roster` will do too."""
    known = [key for _, key in recovery_keys_in(data) if roster and roster.recovery_key(key.id)]
    return known[0] if known else recovery_keys_in(data, volume)[0][1]


def recovery_keys_in(data: bytes, volume: Aguid | None = None) -> list[tuple[Aguid, Identity]]:
    """Finds the keys in a text, which may be in any encoding, wrapped, quoted, or have other volumes' keys too."""
    text = data.replace(b"\0", b"").decode("ascii", "ignore").lower()
    refusal = "That is not a recovery key; give a file that `oceanfs-ctl key export` wrote."
    found = []
    for heading in re.finditer(r"oceanfs\W*recovery\W*key\W*([0-9]{1,9})\W*?:", text):
        digits = re.sub(r"[\W_]", "", text[heading.end() : heading.end() + 20 * _DIGITS])[:_DIGITS]
        raw = bytes.fromhex(digits) if re.fullmatch(f"[0-9a-f]{{{_DIGITS}}}", digits) else b""
        if int(heading[1]) != FORMAT:
            refusal = f"That recovery key has format {heading[1]} and this OceanFS reads {FORMAT}; upgrade it."
        elif raw[64:] != _checksum(raw[:64]):
            refusal = "That recovery key is damaged or mistyped; check it against another copy."
        elif volume not in (None, raw[:32]):
            refusal = "That is the recovery key of another volume; give this volume's, or check --state."
        else:
            found.append((Aguid(raw[:32]), Identity(Seed(raw[32:64]))))
    if not found:
        raise OceanError(refusal)
    return found


def _checksum(data: bytes) -> bytes:
    return blake3(data).digest(4)
