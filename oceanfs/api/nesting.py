"""The requests that share a directory as a folder of its own, end that, and list such folders."""

from dataclasses import dataclass

from oceanfs.api.protocol import Request


@dataclass(frozen=True, slots=True)
class NestedEntry:
    """A folder that is nested directly in another."""

    state: str
    path: str | None
    """Where it is shown, from the parent's root. None if it is deleted, unshared or not yet here, or with no key."""
    name: str
    """The directory's name, or failing that the start of the volume's id."""
    is_unshared: bool = False


class ListNested(Request[tuple[NestedEntry, ...]]):
    """Lists the nested folders that this device has. Each one's own socket lists those inside it."""


class Share(Request[str]):
    """Makes a directory a folder of its own if it is not yet, and returns a token for a guest."""

    path: str
    role: str = "writer"
    address: str | None = None
    expires_s: float = 7 * 86_400


class Unshare(Request[tuple[str, ...]]):
    """Shuts the guests out of a shared directory, and makes it an ordinary one again. Returns what was held in it."""

    path: str
