"""Turns bytes into a block that a device without the key can verify, copy and trace, but not read.

    format:u8  codec:u8  count:u16  count x child name  AES-GCM(payload), authenticating all before it

The key is a keyed hash of the header and the payload. Equal blocks therefore come out equal, and no key ever
encrypts two messages, which is what makes the fixed nonce safe.
"""

import struct
import threading
from collections.abc import Sequence
from dataclasses import dataclass

import zstandard
from blake3 import blake3
from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from oceanfs.blocks.names import NAME_BYTES, Bguid, Ref, name_for
from oceanfs.encoding.records import check_format
from oceanfs.encoding.shapes import Malformed

BLOCK_FORMAT = 1
MAX_PLAIN_BYTES = 1 << 20
MAX_STORED_BYTES = 2 << 20

_HEADER = struct.Struct(">BBH")
_RAW, _ZSTD = 0, 1
_NONCE = bytes(12)
_TAG_BYTES = 16
_SAMPLE_BYTES = 2048
_SPOT_CHECKS, _DISTINCT_IF_RANDOM = 384, 180
"""384 random bytes have about 199 different values."""
_ALL_VALUES = bytes(range(256))


class _ZstdContexts(threading.local):
    """Each thread has its own, since a context cannot be shared."""

    def __init__(self) -> None:
        self.repeat_finder = zstandard.ZstdCompressor(level=-1)
        self.compressor = zstandard.ZstdCompressor(level=1)
        self.decompressor = zstandard.ZstdDecompressor()


_zstd = _ZstdContexts()


@dataclass(frozen=True, slots=True)
class Sealed:
    """A block as it is stored, and the reference that opens it."""

    ref: Ref
    stored: bytes


def seal(block_secret: bytes, plain: bytes | memoryview, children: Sequence[bytes] = ()) -> Sealed:
    if len(plain) > MAX_PLAIN_BYTES:
        raise ValueError(f"a block holds at most {MAX_PLAIN_BYTES} bytes")
    codec, payload = _RAW, plain
    if _may_compress(plain):
        packed = _zstd.compressor.compress(plain)
        if len(packed) < len(plain) - len(plain) // 16:
            codec, payload = _ZSTD, packed
    header = _HEADER.pack(BLOCK_FORMAT, codec, len(children)) + b"".join(children)
    key = blake3(header, key=block_secret).update(payload).digest()
    stored = header + AESGCM(key).encrypt(_NONCE, payload, header)
    return Sealed(Ref(name_for(stored) + key), stored)


def unseal(ref: Ref, stored: bytes) -> bytes:
    body = _body_offset(stored)
    view = memoryview(stored)
    try:
        payload = AESGCM(ref[NAME_BYTES:]).decrypt(_NONCE, view[body:], view[:body])
        if stored[1] == _RAW:
            return payload
        if not 0 <= zstandard.frame_content_size(payload) <= MAX_PLAIN_BYTES:
            raise Malformed("A block is larger than blocks may be.")
        return _zstd.decompressor.decompress(payload)
    except (InvalidTag, zstandard.ZstdError):
        raise Malformed("A block does not open with the key that its parent holds.") from None


def children_of(stored: bytes) -> list[Bguid]:
    return [Bguid(stored[at : at + NAME_BYTES]) for at in range(_HEADER.size, _body_offset(stored), NAME_BYTES)]


def _body_offset(stored: bytes) -> int:
    if not _HEADER.size <= len(stored) <= MAX_STORED_BYTES:
        raise Malformed("A block has an impossible size.")
    block_format, codec, count = _HEADER.unpack_from(stored)
    check_format("block", block_format, BLOCK_FORMAT)
    offset: int = _HEADER.size + count * NAME_BYTES
    if codec > _ZSTD or offset + _TAG_BYTES > len(stored):
        raise Malformed("A block has an impossible header.")
    return offset


def _may_compress(plain: bytes | memoryview) -> bool:
    """Spares compressing photos, video and archives. One sample looks for skewed bytes, and one for repeats."""
    if len(plain) < 2 * _SAMPLE_BYTES:
        return True
    unseen = _ALL_VALUES.translate(None, bytes(plain[:: len(plain) // _SPOT_CHECKS][:_SPOT_CHECKS]))
    if len(_ALL_VALUES) - len(unseen) < _DISTINCT_IF_RANDOM:
        return True
    middle = len(plain) // 2
    return len(_zstd.repeat_finder.compress(plain[middle : middle + _SAMPLE_BYTES])) < _SAMPLE_BYTES
