"""The calls that start and stop the WebDAV server, and that make and end links."""

from dataclasses import dataclass, field

from oceanfs.api.protocol import Request

USER = "oceanfs"
LINK_PREFIX = "~"
"""A link's address is the server's, followed by this and the link's secret."""
FOLDERS_PREFIX = ".snapshots/@folders/"
"""A folder on another's server is at this and its name. No file is `.snapshots`, and no snapshot begins with @."""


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
    also_serves: tuple[str, ...] = field(default=(), compare=False)
    """The state directories of the other folders on this server. Each has a password of its own."""


@dataclass(frozen=True, slots=True)
class WebdavRoot:
    """A folder as the server offers it."""

    state: str
    name: str | None
    """This is None for the folder whose daemon runs the server, which is at the root of its addresses."""
    password: str
    read_only: bool


@dataclass(frozen=True, slots=True)
class WebdavLaunch:
    """What the daemon tells the server's process as it starts it."""

    roots: tuple[WebdavRoot, ...]
    listener: int
    """The descriptor of the listening socket."""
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
    host: str | None = None
    """The state directory of another folder, whose server is to serve this one too, under `name`."""
    name: str | None = None
    """With a name and no `host`, the folder has a server of its own."""


class StopWebdav(Request[bool]):
    """Stops serving this folder, and returns whether it was served. The server ends with its last folder."""


class HostWebdav(Request[WebdavAccess | None]):
    """Tells a server's daemon that the settings of the folder in `state` have changed.

    The result is how to reach that folder, if it is to be served here.
    """

    state: str


class GetWebdavUrl(Request[str | None]):
    """Returns the address of the server that this daemon runs, if it runs one."""


class CreateLink(Request[SharedLink]):
    """Makes a link to what is at a path now."""

    path: str
    duration_s: float


class ListLinks(Request[tuple[SharedLink, ...]]):
    """Lists the links that have not ended, oldest first."""


class HasLink(Request[bool]):
    """Says whether a secret is that of one of this folder's links."""

    secret: str


class RevokeLink(Request[SharedLink]):
    """Ends a link, and the downloads that are using it. It is named by its id or its address."""

    id: str
