"""Builds a transaction out of alternatives: `when(conditions)`, and then the changes to make if they hold."""

import hashlib
import os
from dataclasses import dataclass
from typing import Protocol

from oceanfs.api.arguments import MAX_OFFSET, AnyPath, name_bytes, path_text
from oceanfs.api.library_results import Reading, Stat, Version
from oceanfs.errors import Invalid, TooLarge
from oceanfs.volume.transaction import MAX_TARGET_BYTES, Action, Branch, Condition, Edit, Predicate, Transaction
from oceanfs.volume.where import whole


class Readable(Protocol):
    """A file that is open for reading bytes."""

    def read(self, size: int, /) -> bytes: ...


Data = bytes | bytearray | memoryview | Readable


def exists(path: AnyPath) -> Condition:
    return Condition(Predicate.EXISTS, _path(path))


def absent(path: AnyPath) -> Condition:
    return Condition(Predicate.ABSENT, _path(path))


def equals(path: AnyPath, data: bytes) -> Condition:
    """Holds if the path is a file with exactly these bytes."""
    if not isinstance(data, bytes):
        raise Invalid(f"A file cannot equal a {type(data).__name__}; give bytes.")
    return Condition(Predicate.EQUALS, _path(path), hashlib.sha256(data).digest(), len(data))


def unchanged(seen: Reading | Stat) -> Condition:
    """Holds if the path still has all the content that it had when it was seen, however little of that was read."""
    if not isinstance(seen, Reading | Stat) or seen.tag is None:
        raise Invalid("Only a file or a symlink that was seen can be unchanged; give its Reading or its Stat.")
    return Condition(Predicate.UNCHANGED, _path(seen.path), bytes.fromhex(seen.tag))


def version_is(version: Version) -> Condition:
    """Holds if the whole volume is as it was in that version."""
    if not isinstance(version, Version):
        raise Invalid(f"{version!r} is not a Version; get one from `volume.version`, or from any answer.")
    return Condition(Predicate.VERSION_IS, b"", bytes.fromhex(version.vguid), version.number)


def when(*conditions: Condition) -> "Alternative":
    """Begins an alternative that holds if all the conditions do."""
    if not all(isinstance(each, Condition) for each in conditions):
        raise Invalid("A condition must come from exists, absent, equals, unchanged or version_is; use those.")
    return Alternative(Branch(conditions, ()), ())


def always() -> "Alternative":
    return when()


@dataclass(frozen=True, slots=True)
class Alternative:
    """Conditions, and the changes to make if they hold.

    Each method returns a new alternative with a further change, which sees the effect of those before it.
    """

    _branch: Branch
    _payloads: tuple[Data, ...]

    def write(self, path: AnyPath, data: Data, *, offset: int | None = None) -> "Alternative":
        """Replaces the content, or with an `offset` only that part. Makes the file if need be."""
        if offset is None:
            return self._then(Edit(Action.WRITE, _path(path)), data)
        return self._then(Edit(Action.WRITE_AT, _path(path), b"", whole(offset, "an offset", MAX_OFFSET)), data)

    def append(self, path: AnyPath, data: Data) -> "Alternative":
        """Adds to the end that the file has when the transaction commits. Makes the file if need be."""
        return self._then(Edit(Action.APPEND, _path(path)), data)

    def truncate(self, path: AnyPath, size_bytes: int) -> "Alternative":
        return self._then(Edit(Action.TRUNCATE, _path(path), b"", whole(size_bytes, "a size", MAX_OFFSET)))

    def mkdir(self, path: AnyPath, *, parents: bool = False) -> "Alternative":
        """With `parents` it is `mkdir -p`: the directory may be there already."""
        return self._then(Edit(Action.MKDIRS if parents else Action.MKDIR, _path(path)))

    def remove(self, path: AnyPath) -> "Alternative":
        """Removes a file, a symlink or an empty directory."""
        return self._then(Edit(Action.REMOVE, _path(path)))

    def rename(self, path: AnyPath, new_path: AnyPath) -> "Alternative":
        """Replaces what is at `new_path`, as `os.rename` does."""
        return self._then(Edit(Action.RENAME, _path(path), _path(new_path)))

    def symlink(self, path: AnyPath, target: AnyPath) -> "Alternative":
        if len(text := name_bytes(target)) > MAX_TARGET_BYTES:
            raise TooLarge(f"A symlink's target may have {MAX_TARGET_BYTES:,} bytes; give a shorter one.")
        return self._then(Edit(Action.SYMLINK, _path(path), text))

    def chmod(self, path: AnyPath, mode: int) -> "Alternative":
        return self._then(Edit(Action.CHMOD, _path(path), b"", whole(mode, "a mode", 0o7777)))

    def _then(self, edit: Edit, *data: Data) -> "Alternative":
        for each in data:
            if not isinstance(each, bytes | bytearray | memoryview) and not hasattr(each, "read"):
                raise Invalid(f"A {type(each).__name__} cannot be written; give bytes, or a file opened with 'rb'.")
        return Alternative(Branch(self._branch.conditions, (*self._branch.edits, edit)), self._payloads + data)


def transaction_of(alternatives: tuple[Alternative, ...]) -> tuple[Transaction, list[Data]]:
    if not all(isinstance(each, Alternative) for each in alternatives):
        raise Invalid("An alternative must come from `when` or `always`; give each as an argument of its own.")
    payloads = [data for each in alternatives for data in each._payloads]
    files = [id(data) for data in payloads if hasattr(data, "read")]
    if len(set(files)) < len(files):
        raise Invalid("An open file is read once, so it can serve only one change; open it again for the other.")
    return Transaction(tuple(each._branch for each in alternatives), os.urandom(8)), payloads


def _path(path: AnyPath) -> bytes:
    return os.fsencode(path_text(path))
