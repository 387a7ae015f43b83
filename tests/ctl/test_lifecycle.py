"""init, mount, unmount, start, stop."""

import errno
import os
import signal
import socket
import subprocess
import tempfile
from contextlib import closing, suppress
from pathlib import Path

import pytest

from testkit.devices import (
    ANY_PORT,
    CTL,
    NO_MULTICAST,
    NO_PORT_MAPPING,
    PATIENCE_S,
    Device,
    Fleet,
    fails_with,
    run,
    sentence_of,
    wait_for,
)
from tests.trees import names, texts

NOBODY = 65534


def test_the_first_mount_makes_everything_and_files_outlast_unmount_and_stop(fleet: Fleet) -> None:
    ann = fleet.device("ann")
    ann.state = ann.home / "a long, odd \\ \u00e9 state" / ("x" * 120)
    ann.root = ann.home / "my \u00e9\\ Ocean, too" / "inner"
    assert ann.ctl("mount", ann.root).stdout == ""
    assert ann.state.stat().st_mode & 0o077 == 0
    (ann.root / "file").write_text("kept")
    pid = ann.pid()
    ann.ctl("mount", ann.root)
    ann.ctl("unmount")
    assert (ann.mountpoints(), ann.status().mountpoint, ann.pid()) == ([], None, pid)
    assert "Nothing was mounted" in ann.ctl("unmount").stderr
    ann.ctl("mount", ann.root)
    assert (ann.mountpoints(), texts(ann.root)) == ([ann.root], {"file": "kept"})
    ann.ctl("stop")
    assert (ann.mountpoints(), ann.pid(), names(ann.root)) == ([], None, [])
    assert "not running" in ann.ctl("stop").stderr
    ann.ctl("start")
    assert ann.status().mountpoint is None
    assert "already running" in ann.ctl("start").stderr


def test_a_busy_mount_refuses_unmount_and_stop_saves_what_is_open(fleet: Fleet) -> None:
    (ann,) = fleet.mounted("ann")
    descriptor = os.open(ann.root / "file", os.O_WRONLY | os.O_CREAT)
    try:
        os.write(descriptor, b"before ")
        assert "in use" in ann.refusal("unmount")
        os.write(descriptor, b"after")
        ann.ctl("stop")
    finally:
        with suppress(OSError):  # the mount has been cut off
            os.close(descriptor)
    assert ann.mountpoints() == []
    assert texts(ann.mount().root) == {"file": "before after"}


def test_a_killed_daemon_leaves_nothing_to_clear_by_hand(fleet: Fleet) -> None:
    (ann,) = fleet.mounted("ann")
    (ann.root / "file").write_text("kept")
    ann.sync()
    for command in (("unmount",), ("stop",), ("mount", ann.root)):
        ann.mount().kill()
        with fails_with(errno.ENOTCONN):
            os.statvfs(ann.root)
        ann.ctl(*command)
        assert ann.mountpoints() == list(command[1:])
    assert texts(ann.root) == {"file": "kept"}


def test_a_dead_mount_is_cleared_even_if_another_command_has_started_the_daemon(fleet: Fleet) -> None:
    (ann,) = fleet.mounted("ann")
    ann.kill()
    ann.ctl("log")
    ann.ctl("unmount")
    assert ann.mountpoints() == []


def test_a_read_only_mount_refuses_changes_and_shows_those_made_beside_it(fleet: Fleet, tmp_path: Path) -> None:
    ann = fleet.founder()
    ann.ctl("mount", "--read-only", ann.root)
    with fails_with(errno.EROFS):
        (ann.root / "file").touch()
    (tmp_path / "file").write_text("imported")
    ann.client.import_tree(tmp_path / "file", "file")
    assert texts(ann.root) == {"file": "imported"}
    assert "already mounted" in ann.refusal("mount", ann.root)


def test_other_users_get_in_only_with_allow_other_and_as_modes_permit(fuse: None, superuser: None) -> None:
    def as_nobody(script: str) -> bool:
        return run("sh", "-c", script, ann.root, user=NOBODY, group=NOBODY, extra_groups=(), code=None).returncode == 0

    # The directories that pytest makes are closed to other users.
    with tempfile.TemporaryDirectory() as directory, closing(Fleet(Path(directory))) as fleet, fleet.watched():
        (ann,) = fleet.mounted("ann")
        (ann.root / "shared").mkdir()
        (ann.root / "private").touch(0o600)
        (ann.root / "shared").chmod(0o1777)
        for path in (fleet.directory, ann.home, ann.root):
            path.chmod(0o755)
        assert not as_nobody('ls "$0"')
        ann.client.unmount()
        ann.ctl("mount", "--allow-other", ann.root)
        assert as_nobody('touch "$0/shared/theirs"')
        assert (ann.root / "shared/theirs").stat().st_uid == NOBODY
        for script in ('cat "$0/private"', 'touch "$0/new"', 'mkdir "$0/shared/.snapshots/theirs"'):
            assert not as_nobody(script)


@pytest.mark.parametrize("ending", ["interrupt", "unmount"])
def test_a_foreground_mount_runs_until_it_is_interrupted_or_unmounted(fleet: Fleet, ending: str) -> None:
    ann = fleet.device("ann")
    with subprocess.Popen(ann.command("mount", "--foreground", ann.root), stderr=subprocess.PIPE, text=True) as process:
        try:
            assert wait_for(ann.pid, "the daemon to start") == process.pid
            (ann.root / "file").write_text("kept")
            if ending == "interrupt":
                process.send_signal(signal.SIGINT)
            else:
                ann.ctl("unmount")
            log = process.communicate(timeout=PATIENCE_S)[1]
        finally:
            process.kill()
    assert (process.returncode, ann.mountpoints()) == (0, [])
    assert "Traceback" not in log and "ERROR" not in log
    assert texts(ann.mount().root) == {"file": "kept"}


def test_a_mountpoint_that_will_not_do_is_refused_before_anything_is_made(fleet: Fleet, solo: Device) -> None:
    ann = fleet.device("ann")
    ann.root.mkdir()
    (ann.root / "mine").write_text("mine")
    assert "not empty" in ann.refusal("mount", ann.root)
    assert "Not a directory" in ann.refusal("mount", ann.root / "mine")
    assert "one inside the other" in ann.refusal("mount", ann.state / "mount")
    assert "already mounted" in ann.refusal("mount", solo.root)
    assert (names(ann.home), texts(ann.home)) == (["mount"], {"mount/mine": "mine"})


def test_a_running_device_refuses_a_mountpoint_inside_its_own_mount(solo: Device, folder: Path) -> None:
    assert "already mounted" in solo.refusal("mount", folder)
    assert solo.mountpoints() == [solo.root]


def test_a_missing_fuse_device_is_named_and_nothing_is_made(fleet: Fleet, namespaces: None) -> None:
    ann = fleet.device("ann")
    without_devices = ("unshare", "--mount", "sh", "-c", 'mount -t tmpfs none /dev && exec "$@"', "sh")
    assert "no /dev/fuse" in sentence_of(run(*without_devices, *ann.command("mount", ann.root), code=None))
    assert names(ann.home) == []


def test_a_user_who_may_open_the_fuse_device_needs_no_root(fuse: None, namespaces: None) -> None:
    # The user gets a /dev of their own, and may read the Python that runs this, wherever it is installed.
    as_user = f"""set -e
        mount -t tmpfs -o dev none /dev; mknod -m 666 /dev/fuse c 10 229; mknod -m 666 /dev/null c 1 3
        setpriv --reuid {NOBODY} --regid {NOBODY} --clear-groups \\
            --inh-caps +dac_read_search --ambient-caps +dac_read_search sh -ec "$@" """
    session = """
        "$0" mount Ocean; echo kept > Ocean/file; chmod 444 Ocean/file
        "$0" stop; "$0" export / out; "$0" mount Ocean; "$0" unmount; "$0" mount Ocean
        cat Ocean/file out/file; stat -c %u Ocean Ocean/file; "$0" stop"""
    isolated = ("unshare", "--mount", "--net", "--pid", "--fork", "--kill-child", "--mount-proc")
    with tempfile.TemporaryDirectory() as home:
        os.chown(home, NOBODY, NOBODY)
        environment = {"PATH": os.environ["PATH"], "HOME": home, **NO_MULTICAST, **NO_PORT_MAPPING}
        result = run(*isolated, "sh", "-c", as_user, "sh", session, CTL, cwd=home, env=environment)
    assert result.stdout.split() == ["kept", "kept", str(NOBODY), str(NOBODY)]


def test_a_state_directory_that_cannot_be_made_is_named(fleet: Fleet) -> None:
    ann = fleet.device("ann")
    ann.state.write_text("a file")
    for command in (("init",), ("mount", ann.root)):
        assert str(ann.state) in ann.refusal(*command)
    assert texts(ann.home) == {"state": "a file"} and not ann.root.exists()


def test_init_refuses_a_taken_port_a_bad_name_and_a_second_volume(fleet: Fleet) -> None:
    ann = fleet.device("ann")
    with socket.create_server(("127.0.0.1", 0)) as taken:
        assert "already in use" in ann.refusal("init", "--listen", f"127.0.0.1:{taken.getsockname()[1]}")
    assert "name" in ann.refusal("init", "--name", "")
    assert names(ann.home) == []
    ann.ctl("init", "--name", "laptop", "--listen", ANY_PORT)
    assert "already holds a volume" in ann.refusal("init", "--name", "other")
    assert ann.start().status().device == "laptop"


@pytest.mark.parametrize("command", ["start", "stop", "unmount", "status", "log", "offline", "config"])
def test_a_command_with_no_volume_says_how_to_get_one(fleet: Fleet, command: str) -> None:
    ann = fleet.device("ann")
    assert "There is no volume" in ann.refusal(command)
    assert names(ann.home) == []
