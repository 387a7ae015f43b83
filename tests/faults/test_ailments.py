"""What goes wrong inside a running daemon is named, and not only logged."""

import os
from pathlib import Path

import pytest

from oceanfs.errors import OceanError
from testkit.devices import Device, Fleet, run, wait_for
from tests.faults.ailing_daemon import FAILING_DISK, FAILING_TASK, ailing


def warning_of(device: Device, kind: str) -> str:
    return " ".join(str(each) for each in device.status().cautions if each.kind == kind)


def test_a_task_that_keeps_failing_and_a_disk_that_failed_a_sync_are_named(fleet: Fleet) -> None:
    with ailing(ann := fleet.device("ann").init()):
        (ann.home / FAILING_TASK).touch()
        assert "Scrubber.run keeps failing" in wait_for(lambda: warning_of(ann, "task_failing"), "the task's name")
        assert not warning_of(ann, "sync_failed") and ann.status().verdict.kind == "task_failing"
        (ann.home / FAILING_DISK).touch()
        with pytest.raises(OceanError, match="Input/output error"):
            ann.client.export_key(ann.home / "key")
        (ann.home / FAILING_DISK).unlink()
        assert f"The disk under '{ann.state}' failed a sync" in ann.ctl("status").stdout
        assert ann.status().verdict.kind == "sync_failed"
        problems = [line for line in ann.ctl("doctor", code=1).stdout.splitlines() if line.startswith("PROBLEM")]
        assert "failed a sync" in problems[0] and any("Scrubber.run" in line for line in problems)


def test_sync_brings_a_dead_mount_back_or_says_that_it_cannot(fleet: Fleet, tmp_path: Path, namespaces: None) -> None:
    (ann,) = fleet.mounted("ann")
    (ann.root / "file").write_text("kept")
    abort = 'mount -t fusectl none "$0" && echo 1 > "$0/$1/abort"'
    run("unshare", "-m", "sh", "-c", abort, tmp_path, str(os.minor(ann.root.stat().st_dev)))
    wait_for(lambda: warning_of(ann, "mount_lost"), "the mount to end")
    ann.sync()
    assert (ann.root / "file").read_text() == "kept" and not warning_of(ann, "mount_lost")

    ann.kill()
    (ann.home / "pyfuse3.py").write_text("raise ImportError('libfuse has gone')")
    assert "not be brought back" in ann.ctl("sync", env={**ann.environment, "PYTHONPATH": str(ann.home)}).stderr
    assert "libfuse has gone" in warning_of(ann, "mount_lost") and ann.mountpoints() == []
    ann.client.unmount()
    assert not warning_of(ann, "mount_lost")
