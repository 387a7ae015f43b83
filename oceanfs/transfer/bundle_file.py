"""Reads and writes bundle files. All of this blocks, so callers run it in a thread.

    magic  label  message...  an empty frame  seal

Each part after the magic is a frame: a length of four bytes, then a record. The seal signs a hash of all before it.
"""

import os
import stat
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar

from blake3 import blake3

from oceanfs.encoding.records import decode, encode, unpack
from oceanfs.encoding.shapes import Malformed, NewerFormat, build
from oceanfs.errors import OceanError
from oceanfs.history.roster import Aguid
from oceanfs.keys.identity import DeviceId, Identity
from oceanfs.keys.signed import Digest, Signed, sign
from oceanfs.ledger.peer_progress import PeerPosition
from oceanfs.net.channel import MAX_MEMBER_FRAME_BYTES
from oceanfs.net.messages import PROTOCOL, Genesis, Message, decode_message, encode_message
from oceanfs.syscalls import sync_directory
from oceanfs.voting.catch_up import HistoryStep

MAGIC = b"OceanFS bundle\n"
_MAX_RECORD_BYTES = 4096


class BadBundle(OceanError):
    """A file cannot be read or written as a bundle."""


@dataclass(frozen=True, slots=True)
class BundleLabel:
    """The first record of a bundle. It says who made the bundle, and of which volume."""

    FORMAT: ClassVar[int] = PROTOCOL

    volume: Aguid
    sender: DeviceId
    position: PeerPosition
    """How far the sender has got, so that bundles made for it can leave out what it has."""
    passed: int


@dataclass(frozen=True, slots=True)
class _Seal:
    DOMAIN: ClassVar[bytes] = b"bundle"

    sender: DeviceId
    digest: Digest

    @property
    def signer(self) -> DeviceId:
        return self.sender


class BundleWriter:
    """Writes a bundle. The file appears only with `finish`, and is then whole and on the disk."""

    def __init__(self, path: Path, label: BundleLabel) -> None:
        if path.exists() and not (path.is_file() and _is_replaceable(path)):
            raise BadBundle(f"{str(path)!r} exists and is not a bundle; choose another name.")
        self._path, self._draft = path, path.with_name(f".oceanfs-bundle-{os.urandom(4).hex()}")
        try:
            self._file = self._draft.open("xb")
        except OSError as error:
            raise BadBundle(f"Cannot write {str(path)!r} ({error.strerror}); choose another place.") from None
        self._hash, self.size_bytes = blake3(), 0
        self._write(MAGIC)
        self._frame(encode(label))

    def add(self, messages: Iterable[Message]) -> None:
        for message in messages:
            self._frame(encode_message(message))

    def finish(self, identity: Identity) -> None:
        self._frame(b"")
        self._frame(encode(sign(identity, _Seal(identity.id, Digest(self._hash.digest())))))
        self._file.flush()
        os.fsync(self._file.fileno())
        self._draft.replace(self._path)
        with suppress(OSError):  # Some filesystems of memory sticks cannot sync a directory.
            sync_directory(self._path.parent)

    def close(self) -> None:
        with suppress(OSError):
            self._file.close()
        self._draft.unlink(missing_ok=True)

    def _frame(self, body: bytes) -> None:
        self._write(len(body).to_bytes(4))
        self._write(body)

    def _write(self, data: bytes) -> None:
        self._file.write(data)
        self._hash.update(data)
        self.size_bytes += len(data)


def _is_replaceable(path: Path) -> bool:
    with path.open("rb") as file:
        return MAGIC.startswith(file.read(len(MAGIC)))


class BundleReader:
    """Reads a bundle. It first checks the whole file, so that a damaged one changes nothing."""

    def __init__(self, path: Path, volume: Aguid) -> None:
        self._shown = repr(str(path))
        if not stat.S_ISREG(path.stat().st_mode):
            raise BadBundle(f"{self._shown} is not a file; give one that `oceanfs-ctl bundle create` wrote.")
        self._file = path.open("rb")
        try:
            self.label = self._check(volume)
        except BaseException:
            self.close()
            raise

    def messages(self) -> Iterator[Message]:
        """Yields the messages from the first on. Only one such iterator may be in use."""
        self._file.seek(self._first)
        while body := self._frame(MAX_MEMBER_FRAME_BYTES):
            yield decode_message(body)

    def history(self) -> Iterator[Genesis | HistoryStep]:
        for message in self.messages():
            if not isinstance(message, Genesis | HistoryStep):
                return
            yield message

    def close(self) -> None:
        self._file.close()

    def _check(self, volume: Aguid) -> BundleLabel:
        if not MAGIC.startswith(magic := self._file.read(len(MAGIC))):
            raise BadBundle(f"{self._shown} is not a bundle; give a file that `oceanfs-ctl bundle create` wrote.")
        try:
            head = self._frame(_MAX_RECORD_BYTES)
            label, digest = decode(BundleLabel, head), blake3(magic + len(head).to_bytes(4) + head)
            self._first = self._file.tell()
            while body := self._frame(MAX_MEMBER_FRAME_BYTES):
                digest.update(len(body).to_bytes(4)).update(body)
            seal = build(Signed[_Seal], unpack("bundle", self._frame(_MAX_RECORD_BYTES)))
        except NewerFormat:
            raise
        except Malformed:
            raise self._damaged() from None
        if seal.body != _Seal(label.sender, Digest(digest.update(bytes(4)).digest())) or not seal.is_authentic():
            raise self._damaged()
        if label.volume != volume:
            raise BadBundle(f"{self._shown} is a bundle of another volume, so nothing was applied; check --state.")
        return label

    def _frame(self, limit_bytes: int) -> bytes:
        size_bytes = int.from_bytes(self._read(4))
        if size_bytes > limit_bytes:
            raise self._damaged()
        return self._read(size_bytes)

    def _read(self, size_bytes: int) -> bytes:
        data = self._file.read(size_bytes)
        if len(data) < size_bytes:
            raise BadBundle(f"{self._shown} is truncated, so nothing was applied; copy it again, or make a new one.")
        return data

    def _damaged(self) -> BadBundle:
        return BadBundle(f"{self._shown} is damaged, so nothing was applied; copy it again, or make a new one.")
