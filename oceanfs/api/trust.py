"""The requests that list what the screen holds, and accept it."""

from dataclasses import dataclass

from oceanfs.api.protocol import Request


@dataclass(frozen=True, slots=True)
class HeldItem:
    """A file, or one entry of git's configuration, that another device wrote and that takes no effect here."""

    path: str
    kind: str
    text: str
    """The entry, or the start of the file."""
    digest: str


class ListHeld(Request[tuple[HeldItem, ...]]):
    """Searches all that is at or below a path."""

    path: str = ""


class TrustHeld(Request[None]):
    """Accepts what was listed. What has been changed since has another digest, and stays held."""

    digests: tuple[str, ...]
