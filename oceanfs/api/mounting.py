"""The requests that mount and unmount the volume."""

from oceanfs.api.protocol import Request


class Mount(Request[None]):
    """Mounts the volume on an absolute path of this machine."""

    mountpoint: str
    allow_other: bool = False
    read_only: bool = False
    strict: bool = False


class Unmount(Request[bool]):
    """Ends the mount. The result says whether there was one."""
