"""The calls by which a server reads and changes the working copy, with no mount.

Unlike the library's, they see what programs on this device see: uncommitted work, ignored paths and `.snapshots`. A
path may lead through symlinks that stay in the volume, and may spell a name in another Unicode form. Each change is on
the disk, and in the mount, before its call returns.
"""

import struct
from dataclasses import dataclass

from oceanfs.api.protocol import Request, StreamingRequest

BYTE_RANGE = struct.Struct(">QQ")
MAX_PROPERTIES_BYTES = 65_536
MAX_SMALL_FILE_BYTES = 64 << 10
ABSENT = ""
"""As an `expected` tag, this says that nothing may have the name."""


@dataclass(frozen=True, slots=True)
class PathEntry:
    """A file or a directory. One that was reached through a symlink has the symlink's `name`."""

    name: str
    real_path: str
    """The path with no symlinks, and with each name as it is stored."""
    is_directory: bool
    size_bytes: int
    mtime_ns: int
    tag: str
    """This differs whenever a file's content does."""
    properties: str
    """What `SetProperties` stored."""


@dataclass(frozen=True, slots=True)
class PathLookup:
    """What is at a path whose directory exists."""

    own_path: str
    """Like an entry's `real_path`, except that a symlink at its end is not followed."""
    entry: PathEntry | None


@dataclass(frozen=True, slots=True)
class RemoteClient:
    """Whoever a server is acting for."""

    id: str
    """Tells one client from another, so that it is known which version of a file each has read."""
    decomposes: bool = False
    """Whether it sends every name decomposed, as macOS does. New names are then composed again."""


@dataclass(frozen=True, slots=True)
class SavedFile:
    """The result of an upload."""

    tag: str
    is_new: bool


class LookUpPath(Request[PathLookup]):
    """Raises `WrongKind` if the path's directory does not exist. With a link's secret, the path is from that link."""

    path: str
    link: str | None = None


class ListPath(StreamingRequest[None, tuple[PathEntry, ...]]):
    """Sends a directory's entries in batches. It omits special files, and symlinks that lead out or in a circle."""

    path: str
    link: str | None = None


class ReadPath(StreamingRequest[None, PathEntry | None]):
    """Sends an entry. If that is a file's, it asks for one `BYTE_RANGE`, and sends those bytes of that very content."""

    path: str
    client: RemoteClient | None
    link: str | None = None


class WritePath(StreamingRequest[SavedFile, None]):
    """Asks for a file's bytes, which an empty piece ends, and only then gives them the name."""

    path: str
    client: RemoteClient
    expected: str | None = None
    """The tag that the file must have until it is replaced."""
    mtime_ns: int | None = None


class WriteSmallFile(Request[SavedFile]):
    """Does what `WritePath` does in one exchange, for a file of up to `MAX_SMALL_FILE_BYTES`."""

    path: str
    client: RemoteClient
    base64: str
    expected: str | None = None
    mtime_ns: int | None = None


class MakeDirectory(Request[None]):
    """Raises `Occupied` if the name is taken."""

    path: str
    client: RemoteClient


class DeletePath(Request[None]):
    """Deletes a name with all that is below it, and follows no symlink there."""

    path: str
    client: RemoteClient
    expected: str | None = None


class MovePath(Request[bool]):
    """Returns whether something was replaced."""

    path: str
    target: str
    client: RemoteClient
    overwrite: bool
    expected: str | None = None


class CopyPath(Request[bool]):
    """Copies by sharing blocks, and returns whether something was replaced."""

    path: str
    target: str
    client: RemoteClient
    overwrite: bool
    recursive: bool
    expected: str | None = None


class SetProperties(Request[None]):
    """Sets or removes named texts, all or none, and the time of the last change."""

    path: str
    names: tuple[str, ...]
    values: tuple[str | None, ...]
    mtime_ns: int | None = None


class LockPath(StreamingRequest[None, None]):
    """Takes a file's `flock` or raises `Locked`. It sends one item, and holds the lock until the caller hangs up."""

    path: str
    exclusive: bool


class GetDiskSpace(Request[tuple[int, int]]):
    """Returns the bytes that are used on the device's disk, and those that can still be written."""
