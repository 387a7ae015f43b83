"""Nothing that happens to one request reaches another, or the daemon."""

import errno
import os
import signal
import subprocess
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

import pytest

from testkit.devices import Device, Fleet, fails_with, wait_for
from tests.posix.trapped_daemon import BEFORE_READING, mounted_with_traps


@dataclass(frozen=True)
class Trapped:
    device: Device
    traps: Path

    def set(self, name: str) -> None:
        self.device.expected_errors += [f"ERROR {name} failed", "^Traceback"]
        (self.traps / name).touch()

    def has_sprung(self) -> bool:
        return not os.listdir(self.traps)


def with_descriptor(flags: int, use: Callable[[int], object]) -> Callable[[Path], None]:
    def call(top: Path) -> None:
        descriptor = os.open(top / "file", flags)
        try:
            use(descriptor)
        finally:
            os.close(descriptor)

    return call


ANSWERED: dict[str, Callable[[Path], object]] = {
    "create": lambda top: (top / "new").touch(exist_ok=False),
    "fsync": with_descriptor(os.O_RDONLY, os.fsync),
    "getattr": lambda top: top.stat(),
    "getxattr": lambda top: os.getxattr(top / "file", "user.key"),
    "link": lambda top: os.link(top / "file", top / "new"),
    "listxattr": lambda top: os.listxattr(top / "file"),
    "lookup": lambda top: os.path.exists(top) and (top / "new").mkdir(),
    "mkdir": lambda top: (top / "new").mkdir(),
    "mknod": lambda top: os.mkfifo(top / "new"),
    "open": lambda top: (top / "file").read_bytes(),
    "opendir": os.listdir,
    # Through the page cache the kernel would try again, and hide the failure.
    "read": with_descriptor(os.O_RDWR | os.O_APPEND, lambda descriptor: os.pread(descriptor, 1, 0)),
    "readdir": os.listdir,
    "readlink": lambda top: os.readlink(top / "symlink"),
    "removexattr": lambda top: os.removexattr(top / "file", "user.key"),
    "rename": lambda top: (top / "file").rename(top / "new"),
    "rmdir": lambda top: (top / "directory").rmdir(),
    "setattr": lambda top: (top / "file").chmod(0o600),
    "setxattr": lambda top: os.setxattr(top / "file", "user.new", b""),
    "statfs": os.statvfs,
    "symlink": lambda top: (top / "new").symlink_to("file"),
    "unlink": lambda top: (top / "file").unlink(),
    "write": with_descriptor(os.O_WRONLY, lambda descriptor: os.write(descriptor, b"new")),
}
UNANSWERED: dict[str, Callable[[Path], object]] = {
    "forget": lambda top: (top / "symlink").unlink(),
    "release": lambda top: (top / "file").read_bytes(),
    "releasedir": os.listdir,
}
"""No program waits for these."""


@pytest.fixture(scope="module")
def _trapped(tmp_path_factory: pytest.TempPathFactory, fuse: None) -> Iterator[tuple[Fleet, Trapped]]:
    with closing(Fleet(tmp_path_factory.mktemp("trapped"))) as fleet:
        device = fleet.device("ann").init()
        with mounted_with_traps(device) as traps:
            yield fleet, Trapped(device, traps)


@pytest.fixture
def trapped(_trapped: tuple[Fleet, Trapped]) -> Iterator[Trapped]:
    fleet, trapped = _trapped
    with fleet.watched():
        yield trapped


def furnished(top: Path) -> Path:
    (top / "directory").mkdir(parents=True)
    (top / "file").write_text("content")
    os.setxattr(top / "file", "user.key", b"value")
    (top / "symlink").symlink_to("file")  # last, so that the kernel's attributes of `top` are out of date
    return top


def test_every_handler_is_tried(fuse: None) -> None:
    import pyfuse3

    from oceanfs.mount.operations import Operations

    requests = {name for name in vars(pyfuse3.Operations) if name[0] != "_" and callable(getattr(Operations, name))}
    ours = {name for name in requests if getattr(Operations, name) is not getattr(pyfuse3.Operations, name)}
    assert Operations.fsyncdir is Operations.fsync
    assert ours - {"init", "fsyncdir"} == {*ANSWERED, *UNANSWERED}


@pytest.mark.parametrize("name", ANSWERED)
def test_an_unexpected_exception_gives_eio_to_that_request_alone(trapped: Trapped, name: str) -> None:
    top = furnished(trapped.device.root / name)
    trapped.set(name)
    with fails_with(errno.EIO):
        ANSWERED[name](top)
    assert trapped.has_sprung()
    ANSWERED[name](top)


@pytest.mark.parametrize("name", UNANSWERED)
def test_an_unexpected_exception_that_nobody_waits_for_leaves_the_mount_working(trapped: Trapped, name: str) -> None:
    top = furnished(trapped.device.root / name)
    trapped.set(name)
    UNANSWERED[name](top)
    wait_for(trapped.has_sprung, f"a {name} request")
    (top / "new").write_text("still here")
    trapped.device.sync()
    assert (top / "new").read_text() == "still here"


def test_the_daemon_carries_on_when_a_caller_is_killed_just_before_its_request_is_read(fleet: Fleet) -> None:
    device = fleet.device("ann").init()
    with mounted_with_traps(device) as traps:
        os.statvfs(device.root)
        pid = device.pid()
        (traps / BEFORE_READING).touch()
        with subprocess.Popen(["stat", "--file-system", device.root]) as caller:
            os.waitid(os.P_PID, pid, os.WSTOPPED)
            caller.kill()
        os.kill(pid, signal.SIGCONT)
        assert "ann" in device.ctl("status", timeout=15).stdout
