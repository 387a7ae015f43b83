"""Finds out which objects a bucket has moved to cold storage, where they are still listed and cannot be read.

A listing's storage class is only a hint: a restored object keeps its class, and some tiers show in no listing. So each
listing is followed by a read of one byte from a few objects, in turn. A surprise leads to more such reads.
"""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass

from oceanfs.archive.site_group import for_each
from oceanfs.archive.target import ColdObject, TargetError

COLD_CLASSES = {"GLACIER", "DEEP_ARCHIVE", "ARCHIVE", "COLDARCHIVE", "DEEPCOLDARCHIVE"}
SAMPLE = 3
"""This many of all objects are tried, and this many of the large ones. Together they cost less than the listing."""
LARGE_BYTES = 128 << 10
"""Unless told to, S3 moves no object that is smaller."""
MAX_SEARCHED = 256
"""How many more are tried once one turns out to be cold. That one already shows that the target is not complete."""


@dataclass(frozen=True, slots=True)
class ListedObject:
    """What a listing says of one object."""

    key: str
    size_bytes: int
    stamp: str
    storage_class: str
    modified: str


@dataclass(slots=True)
class _Belief:
    listed: ListedObject
    is_cold: bool
    turn: int
    """The number of the listing at which the object was first seen, or last tried."""


class ColdStorageWatch:
    """Remembers which objects are cold. `read_byte` must tell `note` what it finds, as any other read does."""

    def __init__(self, read_byte: Callable[[str], Awaitable[object]]) -> None:
        self._read_byte, self._turn = read_byte, 0
        self._beliefs: dict[str, _Belief] = {}

    def note(self, key: str, *, is_cold: bool) -> None:
        if (belief := self._beliefs.get(key)) is not None:
            belief.is_cold, belief.turn = is_cold, self._turn

    async def cold_among(self, listing: list[ListedObject]) -> set[str]:
        """Returns the keys of the objects that are cold, as far as is known."""
        self._turn += 1
        known = ((each, self._beliefs.get(each.key)) for each in listing)
        beliefs = [old if old and old.listed == each else self._guess(each) for each, old in known]
        self._beliefs = {each.listed.key: each for each in beliefs}
        tried = sorted((each for each in beliefs if each.listed.size_bytes), key=lambda b: (b.turn, b.listed.modified))
        warm, cold = [each for each in tried if not each.is_cold], [each for each in tried if each.is_cold]
        await self._check(warm, MAX_SEARCHED, are_cold=False)
        await self._check(cold, len(cold), are_cold=True)
        return {each.listed.key for each in beliefs if each.is_cold}

    def _guess(self, listed: ListedObject) -> _Belief:
        return _Belief(listed, listed.storage_class.upper() in COLD_CLASSES, self._turn)

    async def _check(self, beliefs: list[_Belief], most: int, *, are_cold: bool) -> None:
        large = [each for each in beliefs if each.listed.size_bytes >= LARGE_BYTES]
        sample = {each.listed.key: each for each in (*beliefs[:SAMPLE], *large[:SAMPLE])}
        await self._try(list(sample.values()))
        if any(each.is_cold != are_cold for each in sample.values()):
            rest = [each for each in beliefs if each.listed.key not in sample][:most]
            for start in range(0, len(rest), MAX_SEARCHED):
                await self._try(rest[start : start + MAX_SEARCHED])

    async def _try(self, beliefs: list[_Belief]) -> None:
        """If none can be read for some other reason, the bucket is of no use, though it lists them."""
        failures: list[TargetError] = []

        async def read(belief: _Belief) -> None:
            belief.turn = self._turn
            try:
                await self._read_byte(belief.listed.key)
            except TargetError as failure:
                failures.extend([] if isinstance(failure, ColdObject) else [failure])

        await for_each(beliefs, read)
        if beliefs and len(failures) == len(beliefs):
            raise failures[0]
