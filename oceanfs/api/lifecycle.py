"""The requests that mount and unmount the volume, and stop the daemon."""

from oceanfs.api.protocol import Request


class Mount(Request[None]):
    """Mounts the volume on an absolute path of this machine."""

    mountpoint: str
    allow_other: bool = False
    read_only: bool = False
    strict: bool = False
    adopt: bool = False
    """Whether to begin moving what is in the directory into the volume, rather than refuse one that is not empty."""


class Unmount(Request[bool]):
    """Ends the mount. The result says whether there was one."""


class Stop(Request[None]):
    """Ends the daemon. The result comes once it has saved everything and unlocked the state directory."""

    FORMAT = 1  # for good, since an upgrade must be able to stop the daemon of any release
