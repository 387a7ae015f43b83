"""A purge: other roots for old versions, which lack one path. The versions' own records cannot change.

The roots are listed in an *index*, in blocks that every member can read. The index names them without having them as
children, so each goes when its version does.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

from oceanfs.blocks.names import Ref, SealedRoot, name_in
from oceanfs.blocks.sealing import unseal
from oceanfs.blocks.store import Store
from oceanfs.encoding.records import decode, encode
from oceanfs.keys.identity import DeviceId

MAX_PURGES = 1000
PAGE_ENTRIES = 4096

Substitutes = Mapping[int, SealedRoot | None]
"""For each version that the purging device kept, its new root, or None if that is unchanged."""


@dataclass(frozen=True, slots=True)
class Purge:
    """The roster's record of a purge, which committed as version `number`."""

    number: int
    below: int
    """It covers the versions before this one. Those that its index does not list are dropped."""
    index: Ref
    device: DeviceId
    by_admin: bool


@dataclass(frozen=True, slots=True)
class KnownPurge:
    """A purge whose index and roots this device has fetched."""

    purge: Purge
    original_below: int
    """Until `until_ns` or a ruling, the versions before this one stay as they were. It is 0 from then on."""
    until_ns: int
    unlisted: int = 0
    """How many of the versions that this device keeps the purge would drop whole."""

    @property
    def is_waiting(self) -> bool:
        return self.original_below > 0

    def covers(self, number: int) -> bool:
        """Whether this device goes by the purge's index for that version."""
        return self.original_below <= number < self.purge.below

    def carried_out(self) -> "KnownPurge":
        return replace(self, original_below=0)


@dataclass(frozen=True, slots=True)
class _Entry:
    number: int
    root: SealedRoot | None


def write_index(write: Callable[[bytes, Sequence[bytes]], Ref], substitutes: Substitutes) -> Ref:
    entries = [_Entry(number, root) for number, root in sorted(substitutes.items())]
    starts = range(0, len(entries), PAGE_ENTRIES)
    pages = tuple(write(encode(tuple(entries[start : start + PAGE_ENTRIES])), ()) for start in starts)
    return write(encode(pages), list(map(name_in, pages)))


def read_index(store: Store, index: Ref) -> Substitutes:
    def read(ref: Ref) -> bytes:
        return unseal(ref, store.read_any_block(name_in(ref)))

    pages = (decode(tuple[_Entry, ...], read(page)) for page in decode(tuple[Ref, ...], read(index)))
    return {entry.number: entry.root for page in pages for entry in page}
