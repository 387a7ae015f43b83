"""What an archive stores: fragments of packs, and heads that say which packs make up a version."""

import os
import re
import struct
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import accumulate, pairwise
from typing import Annotated, ClassVar, NamedTuple, NewType, Self

from blake3 import blake3

from oceanfs.archive.code import MAX_FRAGMENTS, column_bytes
from oceanfs.blocks.names import Bguid, name_for
from oceanfs.encoding.records import check_format, decode, encode
from oceanfs.encoding.shapes import ADDED, Malformed
from oceanfs.history.roster import Aguid
from oceanfs.history.version import VersionRecord, Vguid
from oceanfs.keys.identity import DeviceId, Identity, signature_is_valid
from oceanfs.keys.signed import Signed
from oceanfs.voting.catch_up import SkippingCommit
from oceanfs.voting.version_run import Commit

FRAGMENT_FORMAT = 1
MAX_PACK_BYTES = 64 << 20
MAX_HEAD_BYTES = 32 << 20

ObjectId = NewType("ObjectId", Annotated[bytes, 16])
"""The id of a pack or a head. It is random, so that a name once deleted is never needed again."""

_MAGIC = b"OceanFS fragment"
_FIELDS = struct.Struct(">16sBBB32s32s16sI32s")  # magic, format, need, index, volume, archiver, pack, its size, hash
LABEL_BYTES = _FIELDS.size + 64  # and the archiver's signature of those


def new_id() -> ObjectId:
    return ObjectId(os.urandom(16))


def id_in(name: str) -> ObjectId | None:
    """Returns the id in an object's name, or None if an archive would give nothing this name."""
    return ObjectId(bytes.fromhex(name[:32])) if re.fullmatch(r"[0-9a-f]{32}(\.[0-9a-z]{1,19}){1,3}", name) else None


def head_name(id: ObjectId, version: int) -> str:
    return f"{id.hex()}.head.{version}"


def version_in(name: str) -> int | None:
    """Returns the version in the name of a head, or None for any other name."""
    found = re.fullmatch(r"[0-9a-f]{32}\.head\.([0-9]{1,19})", name)
    return None if found is None else int(found[1])


@dataclass(frozen=True, slots=True)
class ArchiveOwner:
    """One archiver of one volume. Each has a folder of its own on a target, and touches no other."""

    volume: Aguid
    archiver: DeviceId

    @property
    def folder(self) -> str:
        return f"{self.volume.hex()}/{self.archiver.hex()}"


@dataclass(frozen=True, slots=True)
class Pack:
    """A run of blocks and commits that is erasure-coded as one body."""

    id: ObjectId
    size_bytes: int

    def __post_init__(self) -> None:
        if not 0 < self.size_bytes <= MAX_PACK_BYTES:
            raise Malformed("An archive pack has an impossible size.")


class Fragment(NamedTuple):
    """One coded piece of a pack. Any `need` fragments with different numbers restore the pack."""

    pack: Pack
    need: int
    number: int

    @classmethod
    def named(cls, name: str, pack: Pack) -> Self | None:
        found = re.fullmatch(r"([1-9][0-9]?)\.(0|[1-9][0-9]?)", name[33:])
        is_possible = found is not None and max(int(found[1]), int(found[2])) < MAX_FRAGMENTS
        return cls(pack, int(found[1]), int(found[2])) if found and is_possible else None

    @property
    def name(self) -> str:
        return f"{self.pack.id.hex()}.{self.need}.{self.number}"

    @property
    def size_bytes(self) -> int:
        return LABEL_BYTES + column_bytes(self.pack.size_bytes, self.need)

    def labelled(self, volume: Aguid, archiver: Identity, payload: bytes | memoryview) -> bytes:
        fields = self._label(ArchiveOwner(volume, archiver.id), payload)
        return b"".join((fields, archiver.signing_key.sign(fields), payload))

    def payload_in(self, owner: ArchiveOwner, stored: bytes) -> memoryview:
        """Checks and strips the label. Its signature keeps a target from forging a fragment and its hash together."""
        if len(stored) != self.size_bytes or not stored.startswith(_MAGIC):
            raise Malformed("That is not a fragment.")
        check_format("archive fragment", stored[len(_MAGIC)], FRAGMENT_FORMAT)
        fields = self._label(owner, payload := memoryview(stored)[LABEL_BYTES:])
        signature = stored[len(fields) : LABEL_BYTES]
        if not (stored.startswith(fields) and signature_is_valid(owner.archiver, fields, signature)):
            raise Malformed("A fragment is damaged.")
        return payload

    def _label(self, owner: ArchiveOwner, payload: bytes | memoryview) -> bytes:
        whose = owner.volume, owner.archiver, self.pack.id, self.pack.size_bytes
        return _FIELDS.pack(_MAGIC, FRAGMENT_FORMAT, self.need, self.number, *whose, blake3(payload).digest())


@dataclass(frozen=True, slots=True)
class PackContents:
    """A pack's table of contents. The body is the blocks, then this record, then the record's size."""

    block_sizes: tuple[int, ...]
    genesis: Signed[VersionRecord] | None
    commits: tuple[Commit, ...]
    skips: tuple[SkippingCommit, ...] = field(default=(), metadata=ADDED)
    """The commits that follow pruned stretches."""

    @classmethod
    def of(cls, body: bytes) -> Self:
        start = len(body) - 4 - int.from_bytes(body[-4:])
        contents = decode(cls, body[max(start, 0) : -4])
        if sum(contents.block_sizes) != start:
            raise Malformed("An archive pack does not match its table of contents.")
        return contents

    def body_with(self, blocks: list[bytes]) -> bytes:
        record = encode(self)
        return b"".join((*blocks, record, len(record).to_bytes(4)))

    def blocks_in(self, body: bytes) -> Iterator[tuple[Bguid, bytes]]:
        for start, stop in pairwise(accumulate(self.block_sizes, initial=0)):
            yield name_for(stored := body[start:stop]), stored


@dataclass(frozen=True, slots=True)
class ArchiveHead:
    """The list of the packs that make up one archived version. Every target has a whole copy."""

    DOMAIN: ClassVar[bytes] = b"archive head"

    owner: ArchiveOwner
    id: ObjectId
    time_ns: int
    generation: int
    version: int
    vguid: Vguid
    need: int
    history: tuple[Pack, ...]
    """The packs whose commits lead from version 0 to this version, oldest first."""
    others: tuple[Pack, ...]
    lacking_blocks: int
    """How many blocks were damaged on the archiver before they could be archived."""
    notes: bytes
    """The encoded `RecoveryNotes`, for the device that recovers."""

    @property
    def signer(self) -> DeviceId:
        return self.owner.archiver

    @property
    def name(self) -> str:
        return head_name(self.id, self.version)

    @property
    def packs(self) -> tuple[Pack, ...]:
        return self.history + self.others


def head_in(stored: bytes, owner: ArchiveOwner, name: str) -> Signed[ArchiveHead]:
    head = decode(Signed[ArchiveHead], stored)
    if (head.body.owner, head.body.name) != (owner, name) or not head.is_authentic():
        raise Malformed("An archive's head is damaged.")
    return head
