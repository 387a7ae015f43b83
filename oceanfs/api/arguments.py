"""Checks what a program gives to a `Volume`, and puts it in the form that requests carry."""

import os
from dataclasses import dataclass

from oceanfs.api.library_results import Version
from oceanfs.api.mount_table import volume_path
from oceanfs.errors import Invalid
from oceanfs.volume.where import Where, whole

AnyPath = str | bytes | os.PathLike[str] | os.PathLike[bytes]
At = Version | Where | int | None

MAX_OFFSET = 1 << 60


@dataclass(frozen=True, slots=True)
class Range:
    """Part of a file. It is cut short at the file's end."""

    path: AnyPath
    offset: int = 0
    size_bytes: int | None = None

    def __post_init__(self) -> None:
        whole(self.offset, "an offset", MAX_OFFSET)
        if self.size_bytes is not None:
            whole(self.size_bytes, "a size", MAX_OFFSET)

    @property
    def stop(self) -> int:
        return MAX_OFFSET if self.size_bytes is None else self.offset + self.size_bytes


def name_bytes(path: AnyPath) -> bytes:
    try:
        if b"\0" not in (encoded := os.fsencode(path)):
            return encoded
    except (TypeError, UnicodeEncodeError):
        pass
    raise Invalid(f"{path!r} cannot be a path; give text or bytes with no NUL.")


def path_text(path: AnyPath) -> str:
    return volume_path(os.fsdecode(name_bytes(path)))


def where_of(at: At) -> Where | None:
    if isinstance(at, Version):
        return Where(vguid=at.vguid, min_number=at.number, max_number=at.number)
    if at is None or isinstance(at, Where):
        return at
    return Where(min_number=whole(at, "a version"), max_number=at)
