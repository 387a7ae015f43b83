"""disks    makes separate disks, as far as a daemon that it starts can tell"""

import os
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path

import pytest

from testkit.devices import Device, run


class Disks:
    """Each disk is a tmpfs, which a stand-in for /sys/dev/block shows as a drive with a serial number of its own."""

    def __init__(self, directory: Path, stack: ExitStack) -> None:
        self._directory, self._stack, self._numbered = directory, stack, directory / "block"
        self._numbered.mkdir(parents=True)

    def add(self, name: str, *, is_a_drive: bool = True) -> Path:
        (path := self._directory / name).mkdir()
        run("mount", "-t", "tmpfs", "none", path)
        self._stack.callback(run, "umount", "--lazy", path)
        if not is_a_drive:
            return path
        (drive := self._directory / f"sd-{name}").mkdir()
        (drive / "serial").write_text(name)
        number = path.stat().st_dev
        (self._numbered / f"{os.major(number)}:{os.minor(number)}").symlink_to(drive)
        return path

    def run(self, device: Device, *arguments: str) -> Device:
        """Runs a command that starts the daemon. That gets a mount namespace of its own, so add the disks first."""
        script = 'mount --bind "$0" /sys/dev/block && exec "$@"'
        run("unshare", "-m", "sh", "-c", script, self._numbered, *device.command(*arguments), env=device.environment)
        return device


@pytest.fixture
def disks(tmp_path: Path, namespaces: None) -> Iterator[Disks]:
    if not Path("/sys/dev/block").is_dir():
        pytest.skip("This needs /sys/dev/block.")
    with ExitStack() as stack:
        yield Disks(tmp_path / "disks", stack)
