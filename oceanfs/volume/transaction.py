"""A transaction as it is sent: alternatives that name files by path, and so mean the same on any state of the volume.

The bytes that it writes travel apart, as *payloads*, numbered in the order of the changes that have one.
"""

import enum
from collections.abc import Iterator
from dataclasses import dataclass

from oceanfs.encoding.records import encode
from oceanfs.errors import Invalid, TooLarge

MAX_ALTERNATIVES = 64
MAX_CLAUSES = 1000
MAX_ENCODED_BYTES = 64 << 10
"""This is small, since a candidate carries up to 254 updates in one frame."""
MAX_COMPARED_BYTES = 1 << 20
"""Whoever proposes a transaction must read the bytes that it compares, even with the smallest cache."""
MAX_SPLICED_BYTES = 1 << 30
"""This limits appends and writes at an offset, whose extents the proposer copies one by one."""
MAX_TARGET_BYTES = 4095


class Predicate(enum.IntEnum):
    """What a condition tests."""

    EXISTS = 0
    ABSENT = 1
    EQUALS = 2
    UNCHANGED = 3
    VERSION_IS = 4


class Action(enum.IntEnum):
    """What an edit does."""

    WRITE = 0
    WRITE_AT = 1
    APPEND = 2
    TRUNCATE = 3
    MKDIR = 4
    MKDIRS = 5
    REMOVE = 6
    RENAME = 7
    SYMLINK = 8
    CHMOD = 9

    @property
    def has_payload(self) -> bool:
        return self <= Action.APPEND


@dataclass(frozen=True, slots=True)
class Condition:
    """One test of a path or of the volume's version, on which an alternative depends."""

    test: Predicate
    path: bytes = b""
    digest: bytes = b""
    """The bytes' digest, or a file's tag. For a version, the library gives a VGUID, which becomes its root's name."""
    number: int = 0
    """The size of the bytes, or the version's number."""


@dataclass(frozen=True, slots=True)
class Edit:
    """One change that a transaction makes at a path."""

    action: Action
    path: bytes
    other: bytes = b""
    """A new path, or a symlink's target."""
    number: int = 0
    """An offset, a size or a mode."""


@dataclass(frozen=True, slots=True)
class Branch:
    """One alternative: edits that are made if all of its conditions hold."""

    conditions: tuple[Condition, ...]
    edits: tuple[Edit, ...]


@dataclass(frozen=True, slots=True)
class Transaction:
    """A list of alternatives, of which the first whose conditions hold is applied."""

    branches: tuple[Branch, ...]
    nonce: bytes
    """Without this, two equal transactions signed at one time would be one update."""

    def __post_init__(self) -> None:
        if not self.branches:
            raise Invalid("A transaction needs an alternative; give one or more.")
        conditions = [each for branch in self.branches for each in branch.conditions]
        check_limit(len(self.branches), MAX_ALTERNATIVES, "alternatives")
        check_limit(len(conditions) + len(list(self.edits())), MAX_CLAUSES, "conditions and changes")
        compared_bytes = sum(each.number for each in conditions if each.test is Predicate.EQUALS)
        check_limit(compared_bytes, MAX_COMPARED_BYTES, "bytes to compare")
        check_limit(len(encode(self)), MAX_ENCODED_BYTES, "bytes of paths and conditions")

    def edits(self) -> Iterator[Edit]:
        return (edit for branch in self.branches for edit in branch.edits)


def check_limit(count: int, most: int, what: str) -> None:
    if count > most:
        raise TooLarge(f"A transaction may have {most:,} {what}, and this has more; split it.")
