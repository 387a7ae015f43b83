"""A site is one archiver's folder on one target. This tracks what is known to be in it."""

import logging
import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import trio

from oceanfs.archive.objects import MAX_HEAD_BYTES, ArchiveHead, ArchiveOwner, Fragment, ObjectId, Pack, head_in, id_in
from oceanfs.archive.target import ColdObject, OnlyHidden, StorageTarget, StoredObject, TargetError, TargetFull
from oceanfs.encoding.shapes import Malformed, NewerFormat
from oceanfs.keys.signed import Signed

log = logging.getLogger(__name__)

NOT_ASKED = "has not answered yet"
PATIENCE_S = 30
LISTING_S = 600
MIN_BYTES_PER_S = 32 << 10


class ArchiveSite:
    """Reads, writes and lists one site. No method raises `TargetError`: a failure is noted, and shows in results."""

    def __init__(self, name: str, target: StorageTarget, owner: ArchiveOwner) -> None:
        self.name, self.target, self.owner = name, target, owner
        self.failure: str | None = NOT_ASKED
        """Why what the site holds cannot be counted on, or None if it can."""
        self.refusal: TargetError | None = None
        """Why the last object was not stored."""
        self.delete_refusal: TargetError | None = None
        """Why the last object that was to be deleted still takes space. What the site holds counts all the same."""
        self.cold_count = 0
        """How many objects were in cold storage at the last listing, or have been found there since."""
        self.objects: dict[ObjectId, dict[str, StoredObject]] = {}
        self.unsound: set[str] = set()
        self.suspect: set[str] = set()
        """The objects that someone else has written to, and that have not been read since."""
        self.newer_format: NewerFormat | None = None
        self.listed_at_s = self.slow_until_s = -math.inf
        self.revision = 0
        """This grows whenever the site changes in a way that was not asked for."""
        self.writes = 0
        """How many objects this device has put or deleted here."""
        self._answered_s: float | None = None
        self._listing = trio.Lock()
        self._touched: dict[str, StoredObject | None] = {}
        """The objects put or deleted since the listing began, which may or may not show the change."""

    @property
    def answers(self) -> bool:
        return self.failure is None

    @property
    def accepts(self) -> bool:
        return self.answers and self.refusal is None

    @property
    def is_full(self) -> bool:
        return self.answers and isinstance(self.refusal, TargetFull)

    @property
    def problem(self) -> str | None:
        """All that is wrong with the site, as a clause to follow its name."""
        causes = [str(self.refusal)] if self.refusal else []
        if count := self.cold_count:
            objects = "1 object" if count == 1 else f"{count:,} objects"
            causes.append(f"has moved {objects} to cold storage, which cannot be read until restored there")
        if refusal := self.delete_refusal:
            causes.append(str(refusal) if isinstance(refusal, OnlyHidden) else f"deletes nothing, since it {refusal}")
        return self.failure or ", and ".join(causes) or None

    @property
    def silent_s(self) -> float | None:
        """The time since the target last did what it was asked, with any that this machine slept. None is never."""
        return None if self._answered_s is None else time.clock_gettime(time.CLOCK_BOOTTIME) - self._answered_s

    @property
    def size_bytes(self) -> int:
        return sum(entry.size_bytes for named in self.objects.values() for entry in named.values())

    def names(self) -> list[str]:
        return [name for named in self.objects.values() for name in named]

    def entry(self, name: str) -> StoredObject | None:
        id = id_in(name)
        return None if id is None else self.objects.get(id, {}).get(name)

    def holds(self, name: str) -> bool:
        entry = self.entry(name)
        return self.answers and entry is not None and not entry.is_cold and self._is_trusted(name)

    def is_cold(self, name: str) -> bool:
        return bool(self.cold_count and (entry := self.entry(name)) and entry.is_cold)

    def fragments(self, pack: Pack) -> list[Fragment]:
        """Returns all of a pack's fragments that were last seen here, damaged or not."""
        named = ((Fragment.named(name, pack), entry) for name, entry in self.objects.get(pack.id, {}).items())
        return [each for each, entry in named if each is not None and entry.size_bytes == each.size_bytes]

    def sound_fragments(self, pack: Pack, *, or_cold: bool = False) -> list[Fragment]:
        sound = [each for each in self.fragments(pack) if self.answers and self._is_trusted(each.name)]
        return sound if or_cold or not self.cold_count else [each for each in sound if not self.is_cold(each.name)]

    def note_failure(self, cause: str) -> None:
        if self.answers:
            log.info("archive target %s %s", self.name, cause)
            self.revision += 1
        self.failure = cause

    async def survey(self, *, unless_known: bool = False) -> None:
        async with self._listing:
            if unless_known and self.answers:
                return
            started_s, self._touched = trio.current_time(), {}
            with self._attempt(LISTING_S):
                entries = await self.target.list(self.owner.folder)
                listed = {entry.key.removeprefix(f"{self.owner.folder}/"): entry for entry in entries}
                known = {name: entry for named in self.objects.values() for name, entry in named.items()}
                before, self.objects = self.objects, {}
                for name, entry in (listed | self._touched).items():
                    if entry is not None and (id := id_in(name)) is not None:
                        self.objects.setdefault(id, {})[name] = entry
                        if known.get(name, entry).stamp != entry.stamp:
                            self.suspect.add(name)
                self.cold_count = sum(each.is_cold for named in self.objects.values() for each in named.values())
                self.suspect &= listed.keys()
                self.unsound &= listed.keys() | self._touched.keys()
                self.revision += self.objects != before or not self.answers
                self.failure, self.listed_at_s = None, started_s

    async def put(self, name: str, data: bytes) -> bool:
        try:
            with self._within(PATIENCE_S + len(data) / MIN_BYTES_PER_S):
                stamp = await self.target.put(key := self._key(name), data)
        except TargetError as refusal:
            self.refusal, self.revision = refusal, self.revision + 1
            return False
        self._note(name, StoredObject(key, len(data), stamp))
        return True

    async def get(self, name: str, start: int, size_bytes: int) -> bytes | None:
        """Returns a range of an object, or None if the target does not answer or has it in cold storage."""
        with self._attempt(PATIENCE_S + size_bytes / MIN_BYTES_PER_S):
            try:
                data = await self.target.get(self._key(name), start, size_bytes)
            except ColdObject:
                data = None
            self._note_cold(name, is_cold=data is None)
            return data
        return None

    async def delete(self, name: str) -> bool:
        """Returns whether the object is no longer listed."""
        try:
            with self._within(PATIENCE_S):
                await self.target.delete(self._key(name))
            self.delete_refusal = None
        except TargetError as refusal:
            self.delete_refusal = refusal
            if not isinstance(refusal, OnlyHidden):
                return False
        self._note(name, None)
        return True

    async def read_fragment(self, fragment: Fragment) -> memoryview | None:
        if (stored := await self.get(fragment.name, 0, fragment.size_bytes)) is not None:
            with self._checking(fragment.name):
                return await trio.to_thread.run_sync(fragment.payload_in, self.owner, stored)
        return None

    async def read_head(self, name: str) -> Signed[ArchiveHead] | None:
        entry = self.entry(name)
        if entry and (stored := await self.get(name, 0, min(entry.size_bytes, MAX_HEAD_BYTES))) is not None:
            with self._checking(name):
                return head_in(stored, self.owner, name)
        return None

    def _is_trusted(self, name: str) -> bool:
        return name not in self.unsound and name not in self.suspect

    def _key(self, name: str) -> str:
        return f"{self.owner.folder}/{name}"

    def _note(self, name: str, entry: StoredObject | None) -> None:
        id = id_in(name)
        assert id is not None
        self.cold_count -= self.is_cold(name)
        named = self.objects.pop(id, {}) | {name: entry}
        if kept := {each: found for each, found in named.items() if found is not None}:
            self.objects[id] = kept
        if self._listing.locked():
            self._touched[name] = entry
        self.unsound.discard(name)
        self.suspect.discard(name)
        self.writes += 1

    def _note_cold(self, name: str, *, is_cold: bool) -> None:
        if (id := id_in(name)) and (entry := self.entry(name)) and entry.is_cold != is_cold:
            self.objects[id][name] = replace(entry, is_cold=is_cold)
            self.cold_count += 1 if is_cold else -1
            self.revision += 1

    @contextmanager
    def _attempt(self, timeout_s: float) -> Iterator[None]:
        try:
            with self._within(timeout_s):
                yield
        except TargetError as failure:
            self.note_failure(str(failure))

    @contextmanager
    def _checking(self, name: str) -> Iterator[None]:
        was_trusted = self._is_trusted(name)
        try:
            yield
            self.unsound.discard(name)
        except Malformed as damage:
            if name not in self.unsound:
                log.info("%s on archive target %s is damaged", name, self.name)
            self.unsound.add(name)
            self.newer_format = damage if isinstance(damage, NewerFormat) else self.newer_format
        self.suspect.discard(name)
        self.revision += was_trusted != self._is_trusted(name)

    @contextmanager
    def _within(self, timeout_s: float) -> Iterator[None]:
        with trio.move_on_after(timeout_s) as limit:
            yield
        if limit.cancelled_caught:
            raise TargetError("does not answer in time")
        self._answered_s = time.clock_gettime(time.CLOCK_BOOTTIME)
