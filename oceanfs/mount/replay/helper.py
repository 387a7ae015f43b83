"""The helper process, which makes the calls that the daemon sends it, and ends when its input does.

Its calls are real ones, which only the daemon's answers make harmless. So it acts only below a root that the daemon has
vouched for, and never follows a symlink or enters another mount. It imports little, since an event waits for its start.
"""

import errno
import marshal
import os
import select
import sys
import time
from collections.abc import Callable
from contextlib import suppress

from oceanfs.mount.replay.marks import MarkScanner
from oceanfs.syscalls import clone_mount, open_beneath, unshare_mounts

LENGTH_BYTES = 4
"""Each message is its length, and then a value in `marshal`'s format."""
IDLE_S, LONGEST_HOLD_S = 0.05, 0.5
"""The root is let go after this long a pause, and at least this often, so that an unmounted filesystem can end."""
_NAMES_IN_A_PATH = 15

Names = tuple[bytes, ...]


def framed(message: object) -> bytes:
    data = marshal.dumps(message)  # type: ignore[arg-type]
    return len(data).to_bytes(LENGTH_BYTES) + data


class _Root:
    """The root of the mount. It is held through a private copy where that is allowed, as a copy keeps nothing busy."""

    def __init__(self, mountpoint: str, token: int) -> None:
        self._mountpoint, self._token = mountpoint, token
        self._ways: list[Callable[[str], int]] = [clone_mount, _clone_in_namespace]
        self._descriptor: int | None = None
        self._opened_s = 0.0

    def descriptor(self) -> int:
        if self._descriptor is None:
            self._descriptor, self._opened_s = self._open(), time.monotonic()
            try:
                if os.statvfs(self._descriptor).f_files != self._token:
                    raise OSError(errno.ENODEV, "something else is at the mountpoint")
            except OSError:
                self.close()
                raise
        return self._descriptor

    def close_unless_needed(self) -> None:
        if self._descriptor is not None:
            may_hold = self._ways and time.monotonic() < self._opened_s + LONGEST_HOLD_S
            if not (may_hold and select.select([sys.stdin], [], [], IDLE_S)[0]):
                self.close()

    def close(self) -> None:
        if self._descriptor is not None:
            os.close(self._descriptor)
            self._descriptor = None

    def _open(self) -> int:
        while self._ways:
            with suppress(OSError):
                return self._ways[0](self._mountpoint)
            del self._ways[0]
        try:
            return os.open(self._mountpoint, os.O_PATH | os.O_DIRECTORY)
        except OSError as error:
            raise OSError(errno.ENODEV, error.strerror) from None


def _clone_in_namespace(mountpoint: str) -> int:
    """Copies a mount as an ordinary user. A child does it, since a namespace that lasted would keep every mount."""
    import socket

    ours, theirs = socket.socketpair()
    with ours:
        with theirs:
            if (child := os.fork()) == 0:
                try:
                    unshare_mounts()
                    socket.send_fds(theirs, [b"."], [clone_mount(mountpoint)])
                finally:
                    os._exit(0)
        descriptors = socket.recv_fds(ours, 1, 1)[1]
    os.waitpid(child, 0)
    if not descriptors:
        raise PermissionError
    return descriptors[0]


class _HelperCalls:
    """What the daemon may ask for. Each public method is one call, and the descriptors that it opens end with it."""

    def __init__(self, root: _Root) -> None:
        self._root, self._opened = root, list[int]()
        self._scanner: MarkScanner | None = None

    def __call__(self, name: str, *arguments: object) -> tuple[int, object]:
        try:
            return 0, getattr(self, name)(*arguments)
        except OSError as error:
            return error.errno or errno.EIO, None
        finally:
            while self._opened:
                with suppress(OSError):
                    os.close(self._opened.pop())

    def scan(self) -> tuple[set[int], set[int]]:
        self._scanner = self._scanner or MarkScanner(os.fstat(self._root.descriptor()).st_dev)
        return self._scanner.scan()

    def mkdir(self, path: Names) -> None:
        os.mkdir(path[-1], 0o700, dir_fd=self._directory(path))

    def mkfifo(self, path: Names) -> None:
        os.mkfifo(path[-1], 0o600, dir_fd=self._directory(path))

    def create(self, path: Names, size_bytes: int) -> None:
        descriptor = self._open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL)
        if size_bytes:
            os.ftruncate(descriptor, size_bytes)

    def write(self, path: Names, size_bytes: int) -> None:
        os.ftruncate(self._open(path, os.O_WRONLY | os.O_NONBLOCK), size_bytes)

    def touch(self, path: Names) -> None:
        os.utime(f"/proc/self/fd/{self._open(path, os.O_PATH)}")

    def unlink(self, path: Names) -> None:
        os.unlink(path[-1], dir_fd=self._directory(path))

    def rmdir(self, path: Names) -> None:
        os.rmdir(path[-1], dir_fd=self._directory(path))

    def rename(self, old: Names, new: Names) -> None:
        os.rename(old[-1], new[-1], src_dir_fd=self._directory(old), dst_dir_fd=self._directory(new))

    def expire(self, *paths: Names) -> None:
        """Has the kernel look these names up again, which it does before it makes one. The daemon refuses the rest."""
        for path in paths:
            with suppress(OSError):
                self.mkdir(path)

    def look(self, path: Names) -> None:
        """Looks a path up. The kernel moves a directory that it finds under a new name."""
        os.fstat(self._open(path or (b".",), os.O_PATH))

    def _directory(self, path: Names) -> int:
        if b"/" in path[-1] or path[-1] == b"..":  # The calls that take the last name would follow it anywhere.
            raise OSError(errno.EINVAL, "that is no name")
        directory, names = self._root.descriptor(), path[:-1]
        for start in range(0, len(names), _NAMES_IN_A_PATH):
            part = b"/".join(names[start : start + _NAMES_IN_A_PATH])
            self._opened.append(directory := open_beneath(directory, part, os.O_PATH | os.O_DIRECTORY))
        return directory

    def _open(self, path: Names, flags: int) -> int:
        self._opened.append(open_beneath(self._directory(path), path[-1], flags | os.O_NOFOLLOW))
        return self._opened[-1]


def _receive() -> tuple[str, ...] | None:
    length = sys.stdin.buffer.read(LENGTH_BYTES)
    return marshal.loads(sys.stdin.buffer.read(int.from_bytes(length))) if length else None


def main() -> None:
    root = _Root(sys.argv[1], int(sys.argv[2]))
    calls = _HelperCalls(root)
    with suppress(BrokenPipeError, EOFError), open(sys.stdout.fileno(), "wb", closefd=False) as replies:
        while (call := _receive()) is not None:
            replies.write(framed(calls(*call)))
            replies.flush()
            root.close_unless_needed()


if __name__ == "__main__":
    main()
