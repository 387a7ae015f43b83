"""The calls that start and stop the WebDAV server, and that make and end links."""

from dataclasses import dataclass

from oceanfs.api.protocol import Request

USER = "oceanfs"
LINK_PREFIX = "~"
"""A link's address is the server's, followed by this and the link's secret."""


@dataclass(frozen=True, slots=True)
class WebdavAccess:
    """What a client needs in order to connect."""

    url: str
    user: str
    password: str
    read_only: bool
    certificate: str | None
    """The file on this machine, or None for plain HTTP."""
    fingerprint: str | None
    """The certificate's SHA-256."""


@dataclass(frozen=True, slots=True)
class WebdavLaunch:
    """What the daemon tells the server's process as it starts it."""

    state: str
    listener: int
    """The descriptor of the listening socket."""
    password: str
    read_only: bool
    certificate: str | None
    key: str | None


@dataclass(frozen=True, slots=True)
class SharedLink:
    """A read-only address for one file or directory. The `url` is None while the server is off."""

    id: str
    path: str
    url: str | None
    expires: str
    available: bool
    """Whether what was linked is at that path now."""


class StartWebdav(Request[WebdavAccess]):
    """Turns the server on. What is None stays as it is if the server is on, and is otherwise the default."""

    listen: str | None = None
    read_only: bool | None = None
    certificate: str | None = None
    key: str | None = None
    """This and `certificate` are files on this machine."""
    new_password: bool = False


class StopWebdav(Request[bool]):
    """Turns the server off, and returns whether it was on."""


class CreateLink(Request[SharedLink]):
    """Makes a link to what is at a path now."""

    path: str
    duration_s: float


class ListLinks(Request[tuple[SharedLink, ...]]):
    """Lists the links that have not ended, oldest first."""


class RevokeLink(Request[SharedLink]):
    """Ends a link, and the downloads that are using it. It is named by its id or its address."""

    id: str
