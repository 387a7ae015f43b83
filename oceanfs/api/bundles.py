"""The requests that write and read bundles, and their results."""

from dataclasses import dataclass

from oceanfs.api.protocol import Request


@dataclass(frozen=True, slots=True)
class BundleMade:
    """What a new bundle holds."""

    versions: int
    updates: int
    votes: int
    blocks: int
    bytes: int


@dataclass(frozen=True, slots=True)
class BundleApplied:
    """Who made a bundle, and how much in it was new to this device."""

    sender: str
    versions: int = 0
    updates: int = 0
    votes: int = 0
    blocks: int = 0
    incomplete: bool = False
    """Whether the bundle builds on blocks that this device lacks."""
    join: str | None = None
    """The answer to a request to join: admitted, waiting, or member if the sender was one already."""


class CreateBundle(Request[BundleMade]):
    """Writes a bundle to an absolute path of this machine, leaving out what `recipient` is known to have."""

    file: str
    recipient: str | None = None


class ApplyBundle(Request[BundleApplied]):
    """Takes whatever is new from a bundle at an absolute path of this machine."""

    file: str
