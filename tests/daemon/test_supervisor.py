"""Restarts without a service manager."""

import os
import signal
from contextlib import suppress
from pathlib import Path

import pytest

from oceanfs.statedir.directory import StateDirectory
from oceanfs.statedir.supervision import appoint_supervisor, supervisor_pid
from oceanfsd import supervisor
from testkit.devices import Device, Fleet, wait_for
from tests.trees import texts


def processes_of(device: Device) -> list[int]:
    found = []
    for path in Path("/proc").glob("[0-9]*/cmdline"):
        with suppress(OSError):
            found += [int(path.parent.name)] * ({b"oceanfsd", bytes(device.state)} <= {*path.read_bytes().split(b"\0")})
    return found


def test_a_crashed_daemon_comes_back_with_its_mount_and_stop_leaves_no_process(fleet: Fleet) -> None:
    ann = fleet.founder().mount(strict=True)
    (ann.root / "file").write_text("kept")
    for _ in range(2):
        ann.crash()
        wait_for(ann.pid, "the restart")
        assert (texts(ann.root), ann.mountpoints(), ann.status().strict) == ({"file": "kept"}, [ann.root], True)
    assert len(processes_of(ann)) == 2 and "was ended by signal 9, and is started again" in ann.log()
    ann.client.unmount()
    ann.crash()
    wait_for(ann.pid, "the restart")
    assert ann.status().mountpoint is None
    ann.mount().crash()
    ann.ctl("stop")
    assert (processes_of(ann), ann.mountpoints()) == ([], [])


def test_every_accepted_append_outlives_a_crash(fleet: Fleet) -> None:
    (ann,) = fleet.mounted("ann")
    lines = [f"line {number}\n" for number in range(300)]
    with suppress(OSError), (ann.root / "held.log").open("ab", 0) as held:  # Closing it fails on the dead mount.
        for line in lines[:20]:
            with (ann.root / "reopened.log").open("a") as log:
                log.write(line)
        for line in lines:
            held.write(line.encode())
        ann.kill()
    assert texts(ann.mount().root) == {"held.log": "".join(lines), "reopened.log": "".join(lines[:20])}


def test_a_command_that_races_the_restart_leaves_one_daemon_and_the_mount_it_asks_for(fleet: Fleet) -> None:
    (ann,) = fleet.mounted("ann")
    for end, command in ((ann.crash, ("mount", ann.root)), (ann.crash, ("sync",)), (ann.kill, ("sync",))):
        end()
        ann.ctl(*command)
        assert (texts(ann.root), ann.mountpoints()) == ({}, [ann.root])
    ann.crash()
    ann.ctl("unmount")
    wait_for(lambda: ann.pid() and len(processes_of(ann)) == 2, "one daemon and one supervisor")
    assert ann.mountpoints() == []


@pytest.mark.parametrize("whom", ["daemon", "supervisor"])
def test_sigterm_to_either_ends_both(fleet: Fleet, whom: str) -> None:
    (ann,) = fleet.mounted("ann")
    os.kill(ann.pid() if whom == "daemon" else supervisor_pid(StateDirectory(ann.state)), signal.SIGTERM)
    wait_for(lambda: not processes_of(ann), "both to end")
    assert ann.mountpoints() == [] and "started again" not in ann.log()


def test_a_daemon_that_cannot_start_is_tried_less_and_less_often_and_then_no_more(
    tmp_path: Path, monkeypatch: pytest.MonkeyPatch
) -> None:
    state, delays_s = StateDirectory(tmp_path), []
    appoint_supervisor(state, os.getpid())
    monkeypatch.setattr(supervisor, "daemon_command", lambda _: ["false"])
    monkeypatch.setattr(supervisor, "STOP_SIGNALS", ())
    monkeypatch.setattr(supervisor.Supervisor, "_wait", lambda _, delay_s: not delays_s.append(delay_s))
    supervisor.Supervisor(state, os.spawnlp(os.P_NOWAIT, "false", "false")).run()
    assert delays_s == [0.1, 0.2, 0.4, 0.8, 1.6, 3.2] + [5.0] * 14
    assert "after 20 restarts in a row, it stays down" in state.log_file.read_text()
    assert supervisor_pid(state) is None
