"""The daemon as systemd runs it, and left alone for long."""

import os
import select
import shutil
import signal
import socket
import subprocess
from contextlib import closing, contextmanager

from oceanfs.statedir.directory import StateDirectory
from oceanfs.statedir.kept_mount import KeptMount, keep_mount, present_mount
from oceanfs.statedir.launch import daemon_command
from oceanfs.statedir.systemd_unit import NO_VOLUME_STATUS
from oceanfsd.log_file import MAX_LOG_BYTES
from testkit.devices import PATIENCE_S, run, wait_for
from tests.trees import texts


@contextmanager
def as_service(device):
    """Yields once the daemon has said that it is ready."""
    with closing(socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)) as manager:
        manager.bind("")
        manager.settimeout(PATIENCE_S)
        environment = {**device.environment, "NOTIFY_SOCKET": "@" + manager.getsockname()[1:].decode()}
        with subprocess.Popen([*daemon_command(StateDirectory(device.state)), "--service"], env=environment) as daemon:
            try:
                assert manager.recv(100) == b"READY=1"
                yield daemon
            finally:
                daemon.kill()


def test_a_service_takes_over_with_the_same_mount_and_any_number_of_sigterms_end_it_cleanly(fleet):
    ann = fleet.founder()
    ann.ctl("mount", "--allow-other" if os.geteuid() == 0 else "--strict", ann.root)
    before = present_mount(ann.client)
    assert before.allow_other or before.strict
    with as_service(ann) as daemon:
        assert (ann.pid(), present_mount(ann.client)) == (daemon.pid, before)
        (ann.root / "file").write_text("not fsynced")
        wait_for(lambda: daemon.send_signal(signal.SIGTERM) or daemon.poll() is not None, "the daemon to end")
        assert (daemon.returncode, ann.mountpoints()) == (0, [])
    assert ann.log().count("stopped\n") == 2
    assert texts(ann.mount().root) == {"file": "not fsynced"}


def test_a_service_that_cannot_mount_replicates_rotates_its_log_and_ends_when_its_state_is_replaced(fleet):
    ann = fleet.device("ann").init()
    ann.root.mkdir()
    (ann.root / "stray").touch()
    keep_mount(StateDirectory(ann.state), KeptMount(str(ann.root), False, False, False))
    with as_service(ann) as daemon:
        assert ann.status().mountpoint is None and "not mounted" in ann.log() and "not empty" in ann.log()
        with open(f"/proc/{daemon.pid}/fd/2", "ab") as raw:
            raw.write(b"\n" * MAX_LOG_BYTES)
        wait_for(lambda: (ann.state / "daemon.log.1").exists() and (ann.state / "daemon.log").exists(), "a rotation")
        (other := ann.home / "other/store").mkdir(parents=True)
        (other.parent / "control.sock").touch()
        daemon.send_signal(signal.SIGSTOP)
        ann.state.rename(ann.home / "old")
        other.parent.rename(ann.state)
        daemon.send_signal(signal.SIGCONT)
        assert daemon.wait(PATIENCE_S) == NO_VOLUME_STATUS
    assert (ann.state / "control.sock").exists()


def test_a_daemon_whose_state_is_deleted_unmounts_and_ends_and_is_not_to_be_restarted(fleet):
    (ann,) = fleet.mounted("ann")
    with open(os.pidfd_open(ann.pid())) as process:
        shutil.rmtree(ann.state, ignore_errors=True)
        assert select.select([process], [], [], PATIENCE_S)[0]
    assert ann.mountpoints() == []
    shutil.rmtree(ann.state, ignore_errors=True)
    result = run(*daemon_command(StateDirectory(ann.state)), "--service", code=NO_VOLUME_STATUS)
    assert "There is no volume" in result.stderr
