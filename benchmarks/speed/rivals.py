"""Starts the other filesystems, with three copies and otherwise their defaults. They end with the namespaces."""

import os
import subprocess
import sys
import time
from pathlib import Path

from testkit.devices import PATIENCE_S, Argument, run, wait_for

HOST = "198.51.100.1"
"""Neither will serve on 127.0.0.1. This is put on the private namespace's loopback interface."""
COPIES = 3
RETRY_S = 0.3


def glusterfs(home: Path) -> list[Path]:
    """Returns two mounts of one volume."""
    home = _prepare(home / "glusterfs")
    for fixed in map(Path, ("/run", "/var/lib/glusterd", "/var/log/glusterfs")):
        fixed.mkdir(exist_ok=True)
        (own := home / "-".join(fixed.parts[1:])).mkdir()
        run("mount", "--bind", own, fixed)
    _insist(home, "glusterd")
    bricks = (f"{HOST}:{home}/brick-{number}" for number in range(COPIES))
    _insist(home, "gluster", "--mode=script", "volume", "create", "bench", "replica", str(COPIES), *bricks, "force")
    _insist(home, "gluster", "--mode=script", "volume", "start", "bench")
    return _mount_twice(home, "mount", "-t", "glusterfs", f"{HOST}:/bench")


def moosefs(home: Path) -> list[Path]:
    """Returns two mounts of one volume."""
    home = _prepare(home / "moosefs")
    (exports := home / "exports").write_text(f"{HOST} / rw,alldirs,admin,maproot=0:0\n")
    settings = _moosefs_settings(home / "master", EXPORTS_FILENAME=exports)
    (home / "master" / "metadata.mfs").write_bytes(Path("/var/lib/mfs/metadata.mfs.empty").read_bytes())
    _insist(home, "mfsmaster", "-c", settings, "start")
    for number in range(COPIES):
        (disk := home / f"disk-{number}").mkdir()
        (disks := home / f"disks-{number}").write_text(f"{disk}\n")
        settings = _moosefs_settings(
            home / f"chunks-{number}", MASTER_HOST=HOST, CSSERV_LISTEN_PORT=9500 + number, HDD_CONF_FILENAME=disks
        )
        _insist(home, "mfschunkserver", "-c", settings, "start")
    mounts = _mount_twice(home, "mfsmount", "-H", HOST)
    run("mfssetgoal", str(COPIES), mounts[0])
    wait_for(lambda: _moosefs_copies(mounts[0] / "trial") == COPIES, "MooseFS to use all its chunk servers")
    return mounts


def floor(home: Path) -> Path:
    (root := home / "floor").mkdir()
    os.posix_spawn(sys.executable, [sys.executable, "-P", "-m", "benchmarks.speed.bare_filesystem", root], os.environ)
    wait_for(root.is_mount, "the bare filesystem to mount")
    return root


def _prepare(home: Path) -> Path:
    run("ip", "address", "replace", f"{HOST}/32", "dev", "lo")
    home.mkdir()
    return home


def _moosefs_settings(data: Path, **settings: object) -> Path:
    data.mkdir()
    settings |= {"DATA_PATH": data, "WORKING_USER": "root", "WORKING_GROUP": "root"}
    (file := data / "settings").write_text("".join(f"{key} = {value}\n" for key, value in settings.items()))
    return file


def _moosefs_copies(trial: Path) -> int:
    time.sleep(RETRY_S)
    with trial.open("wb", buffering=0) as file:
        file.write(b"x")
        os.fsync(file)
    copies = run("mfsfileinfo", trial).stdout.count("status:VALID")
    trial.unlink()
    return copies


def _mount_twice(home: Path, *command: Argument) -> list[Path]:
    for root in (roots := [home / "first", home / "second"]):
        root.mkdir()
        _insist(home, *command, root)
        assert root.is_mount(), f"{command} mounted nothing"
    return roots


def _insist(home: Path, *command: Argument) -> None:
    """A server takes a moment to answer. Output goes to a file, since a daemon would hold a pipe open."""
    deadline_s, log = time.monotonic() + PATIENCE_S, home / "last-command.log"
    while True:
        with log.open("w") as output:
            if not subprocess.call(command, stdin=subprocess.DEVNULL, stdout=output, stderr=output):
                return
        assert time.monotonic() < deadline_s, f"{command} failed:\n{log.read_text()}"
        time.sleep(RETRY_S)
