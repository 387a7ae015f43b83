"""The requests about settings and ignore patterns, and their results."""

from dataclasses import dataclass

from oceanfs.api.protocol import Request


@dataclass(frozen=True, slots=True)
class VolumeSettings:
    """The settings that hold for every device."""

    ignore: tuple[str, ...]
    gitignore: bool
    no_text_merge: tuple[str, ...]


@dataclass(frozen=True, slots=True)
class DecidingPattern:
    """The pattern that has the last word on a path. It may start with a `!`."""

    pattern: str
    place: int
    """The pattern's index in its list, or its line in its `.gitignore`, counting from 0."""
    is_the_volumes: bool
    gitignore: str | None
    """The path of the `.gitignore` that has the pattern, if one does."""


@dataclass(frozen=True, slots=True)
class IgnoreStatus:
    """Whether a path is on this device only, or would be if it were made now, and by which pattern."""

    is_ignored: bool
    deciding: DecidingPattern | None


@dataclass(frozen=True, slots=True)
class RelayOutcome:
    """What came of naming a relay, or of taking it away."""

    is_the_volumes: bool
    """Whether the volume now has that setting. If not, it holds on this device alone."""
    is_filed: bool
    """Whether it will be the volume's once a majority has committed it."""
    problem: str | None
    """Why this device could not connect to the relay, if it has tried and failed."""


class SetRelay(Request[RelayOutcome]):
    """Names the relay: on an admin for the whole volume, and otherwise for this device. "" takes it away."""

    address: str


class GetRelay(Request[str]):
    """Returns the address of the relay that was last named, secret included, or ""."""


class Configure(Request[None]):
    """Changes a setting, both at once and in the file. With no values, the setting returns to its default."""

    key: str
    values: tuple[str, ...]


class GetVolumeSettings(Request[VolumeSettings]):
    """Reads the settings that hold for every device."""


class ChangeVolumePatterns(Request[None]):
    """Changes the ignore patterns of every device. If one pattern is bad or missing, nothing changes."""

    add: tuple[str, ...] = ()
    remove: tuple[str, ...] = ()


class CheckIgnored(Request[IgnoreStatus]):
    """Says whether a path is ignored or shared. `is_directory` matters only for a path that does not exist."""

    path: str
    is_directory: bool = False
