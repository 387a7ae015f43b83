"""Ordinary users for a test or a benchmark run by root. They exist only in a private mount namespace.

Run as a program, this module furnishes the namespace that it is in, and holds it open until its input ends.
"""

import os
import stat
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import oceanfs
import oceanfsd
from testkit.devices import ANY_PORT, Argument, Device, run


class User(NamedTuple):
    uid: int
    gid: int


USERS = {"ann": User(61001, 61101), "bob": User(61002, 61102)}
STRANGER = 7001


@contextmanager
def as_a_stranger(*groups: int) -> Iterator[None]:
    """Has this process act as a user whose main group has the same number, and who is also in `groups`."""
    own_groups = os.getgroups()
    os.setgroups(groups)
    os.setegid(STRANGER)
    os.seteuid(STRANGER)
    try:
        yield
    finally:
        os.seteuid(0)
        os.setegid(0)
        os.setgroups(own_groups)


class UsersDevice(Device):
    """Its daemon and its mount belong to the user of the same name."""

    def __init__(self, home: Path, namespace_pid: int) -> None:
        super().__init__(home, home.name)
        self.user = USERS[self.name]
        os.chown(home, *self.user)
        self.as_user = [
            *("nsenter", f"--target={namespace_pid}", "--mount"),
            *("setpriv", f"--reuid={self.user.uid}", f"--regid={self.user.gid}", "--clear-groups"),
        ]

    def command(self, *arguments: Argument) -> list[Argument]:
        return [*self.as_user, *super().command(*arguments)]

    def join_and_mount(self, token: str) -> None:
        self.ctl("join", token, "--name", self.name, "--listen", ANY_PORT)
        self.ctl("mount", self.root)

    def shell(self, script: str, code: int | None = 0) -> str:
        """Runs in the mount. Returns all its output."""
        script = f'exec 2>&1; cd "$0"; umask 022; {script}'
        return run(*self.as_user, "sh", "-ec", script, self.root, code=code, env={"PATH": os.defpath}).stdout


@contextmanager
def users_namespace(directory: Path) -> Iterator[int]:
    """Yields a process that is in it. There, `USERS` can reach FUSE, OceanFS and `directory`."""
    directory.mkdir()
    directory.chmod(0o755)
    command = ["unshare", "--mount", "--propagation=private", sys.executable, "-m", __name__, directory]
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, cwd=Path(__file__).parents[1]
    ) as holder:
        assert holder.stdout.readline() == b"ready\n"
        yield holder.pid


def furnish(directory: Path) -> None:
    """Lets `USERS` reach FUSE, OceanFS and `directory`. Call it only in a private mount namespace."""
    os.umask(0)
    (spare := directory / "stand-ins").mkdir(0o755)
    run("mount", "-n", "-t", "tmpfs", "-o", "mode=755", "none", spare)
    os.mknod(spare / "fuse", stat.S_IFCHR | 0o666, os.stat("/dev/fuse").st_rdev)
    os.umask(0o022)
    # fusermount3 refuses a user who has no name.
    accounts = "".join(f"{name}:x:{user.uid}:{user.gid}::/:/bin/sh\n" for name, user in USERS.items())
    (spare / "passwd").write_text(f"root:x:0:0::/root:/bin/sh\n{accounts}")
    run("mount", "-n", "--bind", spare / "fuse", "/dev/fuse")
    run("mount", "-n", "--bind", spare / "passwd", "/etc/passwd")
    code = (sys.base_prefix, sys.prefix, *oceanfs.__path__, *oceanfsd.__path__)
    _open_ways_to({spelling for path in (directory, *map(Path, code)) for spelling in (path, path.resolve())})


def _open_ways_to(directories: set[Path]) -> None:
    """Covers each closed directory on the way with an open one, which holds only these."""
    closed = {
        path: [above for above in path.parents if not above.stat().st_mode & stat.S_IXOTH] for path in directories
    }
    hidden = {path: os.open(path, os.O_PATH) for path in sorted(directories) if closed[path]}
    for cover in {closed[path][-1] for path in hidden}:
        run("mount", "-n", "-t", "tmpfs", "-o", "mode=755", "none", cover)
    for path, descriptor in hidden.items():
        path.mkdir(parents=True, exist_ok=True)
        run("mount", "-n", "--no-canonicalize", "--bind", f"/proc/self/fd/{descriptor}", path, pass_fds=[descriptor])


if __name__ == "__main__":
    assert os.readlink("/proc/self/ns/mnt") != os.readlink(f"/proc/{os.getppid()}/ns/mnt"), "not a private namespace"
    furnish(Path(sys.argv[1]))
    print("ready", flush=True)
    sys.stdin.read()
