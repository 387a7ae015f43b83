"""What goes wrong inside a running daemon is named, and not only logged."""

import pytest

from oceanfs.errors import OceanError
from testkit.devices import Device, Fleet, wait_for
from tests.faults.ailing_daemon import FAILING_DISK, FAILING_TASK, ailing


def warning_of(device: Device, kind: str) -> str:
    return " ".join(str(each) for each in device.status().cautions if each.kind == kind)


def test_a_task_that_keeps_failing_and_a_disk_that_failed_a_sync_are_named(fleet: Fleet) -> None:
    with ailing(ann := fleet.device("ann").init()):
        (ann.home / FAILING_TASK).touch()
        assert "Scrubber.run keeps failing" in wait_for(lambda: warning_of(ann, "task_failing"), "the task's name")
        assert not warning_of(ann, "sync_failed")
        (ann.home / FAILING_DISK).touch()
        with pytest.raises(OceanError, match="Input/output error"):
            ann.client.export_key(ann.home / "key")
        (ann.home / FAILING_DISK).unlink()
        assert f"The disk under '{ann.state}' failed a sync" in ann.ctl("status").stdout
        problems = [line for line in ann.ctl("doctor", code=1).stdout.splitlines() if line.startswith("PROBLEM")]
        assert "failed a sync" in problems[0] and any("Scrubber.run" in line for line in problems)


def test_a_mount_that_cannot_be_brought_back_is_named_until_there_is_one_again(fleet: Fleet) -> None:
    (ann,) = fleet.mounted("ann")
    ann.kill()
    (ann.home / "pyfuse3.py").write_text("raise ImportError('libfuse has gone')")
    ann.ctl("sync", env={**ann.environment, "PYTHONPATH": str(ann.home)})
    assert "libfuse has gone" in warning_of(ann, "mount_lost") and ann.mountpoints() == []
    ann.client.unmount()
    assert not warning_of(ann, "mount_lost")
